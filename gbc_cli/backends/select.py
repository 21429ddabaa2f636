"""The back end that a config asks for."""

from gbc_cli.backends.base import Backend
from gbc_cli.config.reconstruction import Compute
from gbc_cli.resources import allowed_cores


def select_backend(compute: Compute, index: int = 0) -> Backend:
    """`index`, modulo the number of GPUs, picks one of them."""
    if compute.device == "reference":
        from gbc_cli.backends.reference.backend import ReferenceBackend

        return ReferenceBackend()

    from gbc_cli.backends.cpu.backend import CpuBackend

    return CpuBackend(compute.threads or allowed_cores())


def select_backends(compute: Compute) -> list[Backend]:
    """One for each usable GPU, or else a single one that computes on the host."""
    return [select_backend(compute)]
