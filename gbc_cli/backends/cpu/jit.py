"""How the CPU kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

from gbc_cli.system.cache import cache_folder

# Every liberty but the assumption that values are finite: the kernels test for NaN.
_FAST_MATHS = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATHS, "error_model": "numpy"}
_INLINED = ("jit.py", "lines.py", "simd.py")


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use and keep the result. A kernel releases the GIL."""
    folder = _kernel_cache()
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
    """A part of a kernel, callable only from one."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**_OPTIONS, **options)(function)


@cache
def _kernel_cache() -> Path | None:
    # numba notices a change to a kernel's own file, but not to the vector code that it inlines.
    vector_code = b"".join(Path(__file__).with_name(name).read_bytes() for name in _INLINED)
    return cache_folder(f"kernels-{hashlib.sha256(vector_code).hexdigest()[:12]}")
