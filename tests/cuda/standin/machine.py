"""Devices, their memory, and the order of work on their streams.

Work is done at once, but each stream and the host keep a clock of the work that they are known
to come after. Two uses of an allocation that those clocks leave unordered are a race.
"""

import threading
from collections import Counter
from dataclasses import dataclass, field


class Misuse(AssertionError):
    """What would be an error, or worse no error, on a real GPU."""


class OutOfMemoryError(MemoryError):
    def __init__(self, size, total, limit=0):
        super().__init__(f"Out of memory allocating {size:,} bytes (allocated so far: {total:,})")


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA status {status}")
        self.status = status


class CUDADriverError(RuntimeError):
    pass


class CuFFTError(RuntimeError):
    def __init__(self, result):
        super().__init__(f"cuFFT result {result}")
        self.result = result


@dataclass(eq=False)
class Gpu:
    capacity: int = 2**36
    limit: int = 0
    used: int = 0
    peak: int = 0
    launches: Counter = field(default_factory=Counter)
    finished: Counter = field(default_factory=Counter)  # the work that the host has waited for
    plans: dict = field(default_factory=dict)
    default_stream: "Stream | None" = None


GPUS = [Gpu()]


class _PerThread(threading.local):
    def __init__(self):
        self.devices, self.streams = [0], [None]


_thread = _PerThread()


def current_gpu():
    return GPUS[_thread.devices[-1]]


class Device:
    def __init__(self, device=None):
        self.id = _thread.devices[-1] if device is None else device

    def __enter__(self):
        if not 0 <= self.id < len(GPUS):
            raise CUDARuntimeError(101)
        _thread.devices.append(self.id)
        return self

    def __exit__(self, *args):
        _thread.devices.pop()

    @property
    def mem_info(self):
        gpu = GPUS[self.id]
        return gpu.capacity - gpu.used, gpu.capacity


class MemoryPool:
    """Of the current device. It keeps no free blocks."""

    def free_all_blocks(self, stream=None):
        pass

    def total_bytes(self):
        return current_gpu().used

    def get_limit(self):
        return current_gpu().limit

    def set_limit(self, size=None, fraction=None):
        current_gpu().limit = size


class Allocation:
    def __init__(self, size):
        self.gpu, self.size = current_gpu(), 0
        size = -(-size // 512) * 512
        if self.gpu.used + size > min(self.gpu.capacity, self.gpu.limit or self.gpu.capacity):
            raise OutOfMemoryError(size, self.gpu.used, self.gpu.limit)
        self.size = size
        self.gpu.used += size
        self.gpu.peak = max(self.gpu.peak, self.gpu.used)
        self.last_use = None
        # A pool reuses memory at once, trusting the stream to order the old work and the new.
        get_current_stream().use(self)

    def __del__(self):
        self.gpu.used -= self.size


class Event:
    def __init__(self, clock):
        self._gpu, self._clock = current_gpu(), clock

    @property
    def done(self):
        """Only if the host has waited for it."""
        return self._clock <= self._gpu.finished


class _NullStream:
    """Stands for the default stream of whichever device is current."""

    def __enter__(self):
        _thread.streams.append(None)

    def __exit__(self, *args):
        _thread.streams.pop()


class Stream:
    null = _NullStream()

    def __init__(self, null=False, non_blocking=False):
        self._gpu, self._clock = current_gpu(), Counter()
        self._blocking = not (null or non_blocking)
        self._in_flight = []

    def use(self, *allocations):
        """Queue some work on these."""
        if any(gpu is not self._gpu for gpu in (current_gpu(), *(a.gpu for a in allocations))):
            raise Misuse("an array or a stream was used while another device was current")
        self._clock |= self._gpu.finished
        if self._blocking:
            self._clock |= self._gpu.default_stream._clock
        self._clock[self] += 1
        for allocation in allocations:
            if allocation.last_use:
                stream, tick = allocation.last_use
                if self._clock[stream] < tick:
                    raise Misuse("a race: nothing orders two streams' uses of one allocation")
            allocation.last_use = self, self._clock[self]

    def copy_later(self, source, target):
        """As late as a real copy might read its source."""
        self._in_flight.append((source, target))

    def record(self, event=None):
        return Event(self._clock.copy())

    def wait_event(self, event):
        self._clock |= event._clock

    def synchronize(self):
        for source, target in self._in_flight:
            target[...] = source
        self._in_flight.clear()
        self._gpu.finished |= self._clock


def get_current_stream():
    gpu = current_gpu()
    gpu.default_stream = gpu.default_stream or Stream(null=True)
    return _thread.streams[-1] or gpu.default_stream
