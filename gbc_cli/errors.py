"""Failures that are reported as one message, with no traceback."""


class GbcError(Exception):
    """A run could not be completed. The message names the cause and, if it can, the remedy."""

    exit_status = 1


class InputError(GbcError):
    """The config or a file that it names is at fault."""

    exit_status = 2


class OutOfDeviceMemory(GbcError):
    """A back end could not allocate. Smaller pieces of work may still succeed."""
