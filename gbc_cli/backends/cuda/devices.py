"""Which GPUs there are, or what is missing. CuPy is imported only if there is a driver."""

import ctypes
import platform
import sys
import textwrap
from types import ModuleType

from gbc_cli.errors import GbcError

_NO_DEVICE, _OLD_DRIVER = 100, 35  # the runtime's statuses


class NoGpu(GbcError):
    """No GPU can be used. The message names what is missing, as a clause."""


def has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def count_gpus() -> int:
    """Count the GPUs. Raises NoGpu if there is none."""
    runtime = _import_cupy().cuda.runtime
    try:
        count = int(runtime.getDeviceCount())
    except runtime.CUDARuntimeError as error:
        if error.status == _OLD_DRIVER:
            raise NoGpu(
                "the NVIDIA driver is too old for the installed CuPy; update it, "
                "or install the cuda12 extra in place of cuda13"
            ) from error
        if error.status != _NO_DEVICE:
            raise NoGpu(f"the NVIDIA driver does not start ({error})") from error
        count = 0
    if not count:
        raise NoGpu("the NVIDIA driver shows no GPU; see nvidia-smi and CUDA_VISIBLE_DEVICES")
    return count


def describe(index: int) -> str:
    """Describe a GPU by its number, model, architecture and memory."""
    properties = _import_cupy().cuda.runtime.getDeviceProperties(index)
    name, memory = properties["name"].decode(), properties["totalGlobalMem"] / 2**30
    return f"GPU {index} ({name}, sm_{properties['major']}{properties['minor']}, {memory:.3g} GiB)"


def refuse_if_too_old(index: int) -> None:
    """Raise NoGpu if the compiler is too new for a GPU. Its own error names only an option."""
    properties = _import_cupy().cuda.runtime.getDeviceProperties(index)
    from cupy.cuda import nvrtc

    if nvrtc.getVersion()[0] >= 13 and (properties["major"], properties["minor"]) < (7, 5):
        raise NoGpu(
            f"{describe(index)} is too old for CUDA 13, which starts at sm_75; "
            "install the cuda12 extra in place of cuda13"
        )


def identity(index: int) -> tuple[str, ...]:
    """The node, bus address and model of a GPU, which tell apart those that share a home folder."""
    return platform.node(), _import_cupy().cuda.Device(index).pci_bus_id, describe(index)


def versions() -> dict[str, str]:
    """The versions of CuPy and of the CUDA libraries, by name."""
    cupy = _import_cupy()
    from cupy.cuda import cufft, nvrtc

    driver = cupy.cuda.runtime.driverGetVersion()
    return {
        "CuPy": cupy.__version__,
        "driver for CUDA": f"{driver // 1000}.{driver % 1000 // 10}",
        "NVRTC": ".".join(map(str, nvrtc.getVersion())),
        "cuFFT": str(cufft.getVersion()),
    }


def _import_cupy() -> ModuleType:
    if not has_driver():
        raise NoGpu("no NVIDIA driver is installed")
    try:
        import cupy
    except Exception as error:  # a broken install fails in many ways
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise NoGpu("CuPy is not installed; it comes with the cuda12 or cuda13 extra") from None
        raise NoGpu(f"CuPy does not load ({in_one_line(error)})") from error
    return cupy


def in_one_line(error: Exception) -> str:
    """An error's message, cut to one line."""
    return textwrap.shorten(str(error), 300) or type(error).__name__
