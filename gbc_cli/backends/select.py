"""The choice of back ends, from the config's `compute` section and what the machine has."""

import logging
from collections.abc import Iterator

from gbc_cli.backends.base import Backend
from gbc_cli.backends.cuda.devices import NoGpu, count_gpus
from gbc_cli.config.reconstruction import Compute
from gbc_cli.errors import InputError
from gbc_cli.system.machine import allowed_cores

log = logging.getLogger(__name__)


def select_backend(compute: Compute, index: int = 0) -> Backend:
    """Open one back end. `index`, modulo the number of GPUs, picks one or the next usable."""
    return next(_open_gpus(compute, index), None) or _open_host(compute)


def select_backends(compute: Compute) -> list[Backend]:
    """Open a back end for each usable GPU, or else a single one that computes on the host."""
    return list(_open_gpus(compute, 0)) or [_open_host(compute)]


def _open_gpus(compute: Compute, first: int) -> Iterator[Backend]:
    """Open the usable GPUs in turn, each only when it is asked for, since that takes its memory."""
    if compute.device not in ("auto", "cuda"):
        return
    try:
        count = count_gpus()
    except NoGpu as reason:
        _fall_back_to_cpu(compute, str(reason), logging.INFO)
        return

    from gbc_cli.backends.cuda.trust import open_trusted

    faults, any_usable = [], False
    for index in range(first, first + count):
        try:
            backend = open_trusted(index % count)
        except NoGpu as reason:
            faults.append(str(reason))
            continue
        _warn_of_faults(faults)
        any_usable = True
        yield backend
    if any_usable:
        _warn_of_faults(faults)
    else:
        _fall_back_to_cpu(compute, "; ".join(faults), logging.WARNING)


def _warn_of_faults(faults: list[str]) -> None:
    """Warn of each GPU that was left out, and empty the list."""
    while faults:
        log.warning("doing without a GPU: %s", faults.pop(0))


def _fall_back_to_cpu(compute: Compute, reason: str, level: int) -> None:
    """Log why no GPU is used, or raise InputError if the config demands one."""
    if compute.device == "cuda":
        raise InputError(f"compute.device is cuda, but {reason}")
    log.log(level, "using the CPU: %s", reason)


def _open_host(compute: Compute) -> Backend:
    if compute.device == "reference":
        from gbc_cli.backends.reference.backend import ReferenceBackend

        return ReferenceBackend()

    from gbc_cli.backends.cpu.backend import CpuBackend

    return CpuBackend(compute.threads or allowed_cores())
