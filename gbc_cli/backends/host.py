"""What the back ends that compute in host memory have in common."""

from contextlib import AbstractContextManager, nullcontext
from types import ModuleType

import numpy as np

from gbc_cli.geometry.grid import Shape


class HostArrays:
    """The part of `Backend` that is the same for all whose arrays are NumPy arrays."""

    xp: ModuleType = np
    workers = 1

    def activate(self) -> AbstractContextManager[None]:
        return nullcontext()

    def free_memory(self) -> int | None:
        return None

    def upload(self, array: np.ndarray) -> np.ndarray:
        return array

    def download(self, array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array)

    def allocate_frames(self, shape: Shape, dtype: np.dtype) -> np.ndarray:
        return np.empty(shape, dtype)

    def cosine_transform(self, volume: np.ndarray, *, inverse: bool = False) -> None:
        from scipy.fft import dctn, idctn

        transform = idctn if inverse else dctn
        # In memory order, so that the lines which are transformed together share cache lines.
        volume = volume.transpose(np.argsort(volume.strides)[::-1])
        result = transform(volume, norm="ortho", overwrite_x=True, workers=self.workers)
        if not np.may_share_memory(result, volume):
            volume[...] = result
