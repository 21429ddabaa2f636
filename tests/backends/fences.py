"""An allocator for NumPy that puts each array against a page which cannot be read or written.

A kernel that steps over that end of any array, be it by one element, stops the process.
"""

import ctypes
import mmap
import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import CFUNCTYPE, POINTER, PYFUNCTYPE, c_char_p, c_int, c_size_t, c_void_p, py_object

from numpy._core import _multiarray_umath

_MOAT = 2**16  # bytes on either side, so that a stray line is caught as well as a stray element
_POISON = 0xFF  # bytes that make NaN of any float that was never written
_SET_HANDLER = 304  # the place of PyDataMem_SetHandler in NumPy's C API
_CAPSULE_NAME = b"mem_handler"

_mprotect = CFUNCTYPE(c_int, c_void_p, c_size_t, c_int)(("mprotect", ctypes.CDLL(None)))
_new_capsule = PYFUNCTYPE(py_object, c_void_p, c_char_p, c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)
_open_capsule = PYFUNCTYPE(POINTER(c_void_p), py_object, c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_numpy_api = _open_capsule(_multiarray_umath._ARRAY_API, None)
_set_handler = PYFUNCTYPE(py_object, py_object)(_numpy_api[_SET_HANDLER])

_Malloc = CFUNCTYPE(c_void_p, c_void_p, c_size_t)
_Calloc = CFUNCTYPE(c_void_p, c_void_p, c_size_t, c_size_t)
_Realloc = CFUNCTYPE(c_void_p, c_void_p, c_void_p, c_size_t)
_Free = CFUNCTYPE(None, c_void_p, c_void_p, c_size_t)


class _Handler(ctypes.Structure):
    """NumPy's PyDataMem_Handler."""

    _fields_ = (
        ("name", ctypes.c_char * 127),
        ("version", ctypes.c_uint8),
        ("context", c_void_p),
        ("malloc", _Malloc),
        ("calloc", _Calloc),
        ("realloc", _Realloc),
        ("free", _Free),
    )


class Fence:
    """The allocator for one side, "before" or "after". It must outlive all its arrays."""

    def __init__(self, side: str) -> None:
        self.side = side
        self._maps: list[mmap.mmap] = []
        self._idle: defaultdict[int, list[int]] = defaultdict(list)  # starts, by their room
        self._lent: dict[int, tuple[int, int, int]] = {}  # start, room and size, by address
        self._handler = _Handler(
            b"fence",
            1,
            None,
            _Malloc(lambda _, size: self._allocate(size, _POISON)),
            _Calloc(lambda _, count, size: self._allocate(count * size, 0)),
            _Realloc(lambda _, address, size: self._reallocate(address, size)),
            _Free(lambda _, address, size: self._free(address)),
        )
        self._capsule = _new_capsule(ctypes.addressof(self._handler), _CAPSULE_NAME, None)

    @contextmanager
    def raised(self) -> Iterator[None]:
        """Fence the arrays that this thread allocates meanwhile."""
        usual = _set_handler(self._capsule)
        try:
            yield
        finally:
            _set_handler(usual)

    def _allocate(self, size: int, fill: int) -> int:
        room = size + -size % mmap.PAGESIZE
        start = self._idle[room].pop() if self._idle[room] else self._map(room)
        address = start if self.side == "before" else start + room - size
        ctypes.memset(start, _POISON, room)
        ctypes.memset(address, fill, size)
        self._lent[address] = start, room, size
        return address

    def _map(self, room: int) -> int:
        """Map so many bytes between two moats, and return their address."""
        self._maps.append(mmap.mmap(-1, room + 2 * _MOAT, flags=mmap.MAP_PRIVATE))
        start = ctypes.addressof(ctypes.c_char.from_buffer(self._maps[-1])) + _MOAT
        if _mprotect(start - _MOAT, _MOAT, 0) or _mprotect(start + room, _MOAT, 0):
            os.abort()  # NumPy would not pass an exception on
        return start

    def _reallocate(self, address: int, size: int) -> int:
        moved = self._allocate(size, _POISON)
        ctypes.memmove(moved, address, min(size, self._lent[address][2]))
        self._free(address)
        return moved

    def _free(self, address: int | None) -> None:
        if address:
            start, room, _ = self._lent.pop(address)
            self._idle[room].append(start)
