"""The back ends that a config asks for."""

import logging
from collections.abc import Iterator

from gbc_cli.backends.base import Backend
from gbc_cli.backends.cuda.devices import NoGpu, count_gpus
from gbc_cli.config.reconstruction import Compute
from gbc_cli.errors import InputError
from gbc_cli.system.machine import allowed_cores

log = logging.getLogger(__name__)


def select_backend(compute: Compute, index: int = 0) -> Backend:
    """`index`, modulo the number of GPUs, picks one of them, or the next that is usable."""
    return next(_usable_gpus(compute, index), None) or _on_host(compute)


def select_backends(compute: Compute) -> list[Backend]:
    """One for each usable GPU, or else a single one that computes on the host."""
    return list(_usable_gpus(compute, 0)) or [_on_host(compute)]


def _usable_gpus(compute: Compute, first: int) -> Iterator[Backend]:
    """Each is opened only when it is asked for, since that takes memory on it."""
    if compute.device not in ("auto", "cuda"):
        return
    try:
        count = count_gpus()
    except NoGpu as reason:
        return _go_without(compute, str(reason), logging.INFO)

    from gbc_cli.backends.cuda.trust import open_trusted

    faults, any_usable = [], False
    for index in range(first, first + count):
        try:
            backend = open_trusted(index % count)
        except NoGpu as reason:
            faults.append(str(reason))
            continue
        _leave_out(faults)
        any_usable = True
        yield backend
    if any_usable:
        return _leave_out(faults)
    return _go_without(compute, "; ".join(faults), logging.WARNING)


def _leave_out(faults: list[str]) -> None:
    while faults:
        log.warning("doing without a GPU: %s", faults.pop(0))


def _go_without(compute: Compute, reason: str, level: int) -> None:
    if compute.device == "cuda":
        raise InputError(f"compute.device is cuda, but {reason}")
    log.log(level, "using the CPU: %s", reason)


def _on_host(compute: Compute) -> Backend:
    if compute.device == "reference":
        from gbc_cli.backends.reference.backend import ReferenceBackend

        return ReferenceBackend()

    from gbc_cli.backends.cpu.backend import CpuBackend

    return CpuBackend(compute.threads or allowed_cores())
