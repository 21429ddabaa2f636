"""Device arrays, which do only what CuPy's do and never mix with NumPy's."""

import math
import operator
import tempfile

import numpy as np
import scipy.fft

from tests.backends.cuda.standin.machine import Allocation, Misuse, current_gpu, get_current_stream

LARGE = 2**22  # bytes from which an array is a sparse file


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values, allocation=None):
        self._values = np.asarray(values)
        self._allocation = allocation or Allocation(self._values.nbytes)
        self._file = None

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._values)

    def __getitem__(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, ndarray) for part in parts):
            return ndarray(_on_host(self)[_on_host(parts)])
        if any(isinstance(part, list | np.ndarray) for part in parts):
            raise Misuse("indexing with a host array uploads it every time")
        return self._alias(self._values[parts if Ellipsis in parts else (*parts, ...)])

    def __setitem__(self, key, value):
        _on_host(self)[_on_host(key)] = _on_host(value)

    def _alias(self, values):
        alias = ndarray(values, self._allocation)
        alias._file = self._file
        return alias

    def view(self, dtype=None):
        return self._alias(self._values.view(dtype))

    def reshape(self, *shape):
        values = self._values.reshape(*shape)
        return self._alias(values) if np.may_share_memory(values, self._values) else ndarray(values)

    def transpose(self, *axes):
        return self._alias(self._values.transpose(*axes))

    @property
    def T(self):
        return self.transpose()

    def get(self, stream=None, order="C", out=None, blocking=True):
        out = np.empty(self.shape, self.dtype) if out is None else out
        if (out.shape, out.dtype, out.flags.c_contiguous) != (self.shape, self.dtype, True):
            raise Misuse("get needs a dense output of the same shape and type")
        dense, stream = self if self.flags.c_contiguous else self.copy(), get_current_stream()
        stream.copy_later(np.array(_on_host(dense)), out, out)
        if blocking:
            stream.synchronize()
        return out

    def set(self, arr, stream=None):
        if (arr.shape, arr.dtype, self.flags.c_contiguous) != (self.shape, self.dtype, True):
            raise Misuse("set needs a dense target of the same shape and type")
        stream = stream or get_current_stream()
        stream.use(self._allocation)
        stream.copy_later(arr, self._values, arr)


def _on_host(value):
    """The operand of some work on the current stream."""
    if isinstance(value, tuple):
        return tuple(map(_on_host, value))
    if isinstance(value, list | np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    if not isinstance(value, ndarray):
        return value
    get_current_stream().use(value._allocation)
    return value._values


def on_device(function):
    def run(*args, **kwargs):
        result = function(*_on_host(args), **{key: _on_host(v) for key, v in kwargs.items()})
        if kwargs.get("out") is not None:
            return kwargs["out"]
        if np.ndim(result) > 1 and result.dtype == np.float64:
            raise Misuse("float64 is up to 64 times slower on a GPU")
        # CuPy's results are C-ordered whatever the operands were.
        return ndarray(np.asarray(result, order="C"))

    return run


def _in_place(function):
    def run(self, other):
        function(_on_host(self), _on_host(other))
        return self

    return run


def _method(name):
    return on_device(lambda values, *args, **kwargs: getattr(values, name)(*args, **kwargs))


for _name in ("shape", "dtype", "size", "ndim", "nbytes", "strides", "flags"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_values.{_name}")))
for _name in ("astype", "copy", "sum", "mean", "min", "max", "any", "all", "clip"):
    setattr(ndarray, _name, _method(_name))
for _name in ("neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(ndarray, f"__{_name}__", _method(f"__{_name}__"))
for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
    setattr(ndarray, f"__{_name}__", _method(f"__{_name}__"))
    setattr(ndarray, f"__r{_name}__", _method(f"__r{_name}__"))
    setattr(ndarray, f"__i{_name}__", _in_place(getattr(operator, f"i{_name}")))
for _type in (int, float, bool):
    setattr(ndarray, f"__{_type.__name__}__", lambda self, convert=_type: convert(self.get()))


def zeros(shape, dtype=float):
    size = math.prod(np.atleast_1d(shape).tolist()) * np.dtype(dtype).itemsize
    allocation = Allocation(size)
    if size < LARGE:
        return ndarray(np.zeros(shape, dtype), allocation)
    file = tempfile.NamedTemporaryFile()  # noqa: SIM115
    array = ndarray(np.memmap(file, dtype, "w+", shape=shape), allocation)
    array._file = file, array._values.ctypes.data
    return array


def empty(shape, dtype=float):
    """Full of NaN, if it is read as floats."""
    array = zeros(shape, dtype)
    array._values.reshape(-1).view(np.uint8)[...] = 0xFF
    return array


def empty_like(prototype):
    return empty(prototype.shape, prototype.dtype)


def zeros_like(a):
    return zeros(a.shape, a.dtype)


def asarray(a):
    return a if isinstance(a, ndarray) else ndarray(np.array(a))


def _transform(function):
    def run(x, n=None, axis=-1, norm=None, overwrite_x=False):
        """Allocates as CuPy does: a cached plan's work area, and the result."""
        if x.dtype not in (np.float32, np.complex64) or not np.isfinite(_on_host(x)).all():
            raise Misuse("cuFFT may pair lines, so each must be finite, in single precision")
        plans, key = current_gpu().plans, (function, n, x.shape)
        if key not in plans.work_areas:
            plans.work_areas[key] = Allocation(2 * x.nbytes)
            plans.made += 1
        return ndarray(function(_on_host(x), n, axis, norm))

    return run


rfft, irfft = _transform(scipy.fft.rfft), _transform(scipy.fft.irfft)
