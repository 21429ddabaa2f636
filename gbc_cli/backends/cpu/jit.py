"""How the CPU kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

from gbc_cli.backends.cpu.target import LANES
from gbc_cli.system.cache import cache_folder

# Every liberty but the assumption that values are finite: the kernels test for NaN.
_FAST_MATHS = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": _FAST_MATHS,
    "error_model": "numpy",
}
# The files whose code or constants any kernel may take in.
_INLINED = ("jit.py", "lines.py", "simd.py", "target.py", "../weights.py")


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on first use, and keep the result. A kernel releases the GIL.

    Give it its work arrays and let it allocate none, so that the tests can fence every buffer.
    """
    folder = _kernel_cache(function.__code__.co_filename)
    if folder is None:
        return numba.njit(**_OPTIONS)(function)
    # numba reads the setting while it decorates; other users of numba must not see it.
    settings: Any = numba.config
    theirs, settings.CACHE_DIR = settings.CACHE_DIR, str(folder)
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        settings.CACHE_DIR = theirs


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function part of the kernels that call it. Python cannot call it."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**_OPTIONS, **options)(function)


@cache
def _kernel_cache(source: str) -> Path | None:
    """The folder for a file's kernels, named after all that their machine code depends on.

    numba knows nothing of the width or of inlined files. It does notice a change to the kernel's
    own file, but only after it has unpickled the old argument types, which may no longer exist.
    """
    files = [Path(source), *(Path(__file__).parent / name for name in _INLINED)]
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files if file.is_file()))
    return cache_folder(f"kernels-{LANES}-{digest.hexdigest()[:12]}")
