"""Slices that lie one after another in a file, as in our HDF5 and in a TIFF stack."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gbc_cli.io.tomograms.header import PutSlice


@contextmanager
def placing(path: Path, offset: int) -> Iterator[PutSlice]:
    with path.open("rb+") as file:

        def put(index: int, image: np.ndarray) -> None:
            start = file.seek(offset + index * image.nbytes)
            file.write(image.data)
            if hasattr(os, "posix_fadvise"):  # sets the disk to work without waiting for it
                os.posix_fadvise(file.fileno(), start, image.nbytes, os.POSIX_FADV_DONTNEED)

        yield put
        file.flush()
        os.fsync(file.fileno())
