"""The back end that a config asks for."""

from gbc_cli.backends.base import Backend
from gbc_cli.config.reconstruction import Compute
from gbc_cli.resources import allowed_cores


def select_backend(compute: Compute) -> Backend:
    if compute.device == "reference":
        from gbc_cli.backends.reference.backend import ReferenceBackend

        return ReferenceBackend()

    from gbc_cli.backends.cpu.backend import CpuBackend

    return CpuBackend(compute.threads or allowed_cores())
