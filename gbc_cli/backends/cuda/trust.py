"""The opening of GPUs. One is used only after it has agreed with the reference."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gbc_cli.backends.base import Backend
from gbc_cli.backends.cuda.devices import NoGpu, identity, in_one_line, versions
from gbc_cli.errors import GbcError
from gbc_cli.system.cache import cache_folder
from gbc_cli.version import __version__


def open_trusted(index: int) -> Backend:
    """Open a GPU. Raises NoGpu unless it starts, and passes the self-check or has done before."""
    with _failing_as_no_gpu(index):
        record = _record_path(index)
        return _open(index) if record and record.exists() else open_checked(index)[0]


def open_checked(index: int) -> tuple[Backend, float]:
    """Open and check a GPU. Returns its back end and its largest difference from the reference."""
    from gbc_cli.backends.selfcheck import check

    with _failing_as_no_gpu(index):
        if record := _record_path(index):
            record.unlink(missing_ok=True)
        backend = _open(index)
        difference = check(backend)
    if record:
        with suppress(OSError):  # it will only be checked again
            record.touch()
    return backend, difference


def _open(index: int) -> Backend:
    from gbc_cli.backends.cuda.backend import CudaBackend

    return CudaBackend(index)


@contextmanager
def _failing_as_no_gpu(index: int) -> Iterator[None]:
    try:
        yield
    except GbcError as error:
        raise NoGpu(str(error)) from error
    except Exception as error:  # a library is missing, or the GPU is too old to compile for
        raise NoGpu(f"GPU {index} does not start ({in_one_line(error)})") from error


def _record_path(index: int) -> Path | None:
    """The empty file that records a passed check, named after all that the outcome depends on."""
    digest = hashlib.sha256(repr((__version__, identity(index), versions())).encode())
    package = Path(__file__).parent
    for path in sorted([*package.glob("*.py"), *package.glob("kernels/*.cu")]):
        digest.update(path.read_bytes())
    folder = cache_folder("checked-gpus")
    return None if folder is None else folder / digest.hexdigest()
