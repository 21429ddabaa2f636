"""Choosing the reader for a file, a folder or a glob. Each is imported only if it is needed."""

from collections.abc import Collection
from pathlib import Path

from gbc_cli.errors import InputError
from gbc_cli.io.frames import Frames
from gbc_cli.io.projections.png import PngFrames
from gbc_cli.io.projections.raw import reading
from gbc_cli.io.projections.recording import Recording
from gbc_cli.io.projections.series import find_files, find_gap, one_series

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def open_recording(
    path: Path, dataset: str | None = None, *, without: Collection[Path] = (), ordered: bool = True
) -> Recording:
    """`without` are files of a folder to leave out. Flats and darks need not be `ordered`."""
    with reading(path):
        files = find_files(path)
        if len(files) == 1:
            return _open_file(files[0], dataset)
        files = [file for file in files if file not in without] or files
        if pngs := _pngs(files):
            pngs = one_series(path, pngs) if ordered or path.is_dir() else pngs
            gap = find_gap(path, pngs) if ordered else None
            return Recording(PngFrames(pngs), tuple(pngs), gap=gap)
        if tiffs := [file for file in files if file.suffix.lower() in (".tif", ".tiff")]:
            from gbc_cli.io.projections.tiff import open_tiff

            tiffs = one_series(path, tiffs) if ordered or path.is_dir() else tiffs
            return open_tiff(tiffs, find_gap(path, tiffs) if ordered else None)
        if blocks := [file for file in files if file.suffix.lower() == ".nc"]:
            return _open_netcdf(blocks, dataset)
    raise InputError(
        f"{path} holds no TIFF, PNG or netCDF files; for another format, name the one file"
    )


def open_frames(path: Path, dataset: str | None = None) -> Frames:
    """The images in a file, a folder or a glob; of a known layout, the projections alone."""
    recording = open_recording(path, dataset)
    if recording.gap:
        raise InputError(recording.gap)
    return recording.frames


def _pngs(files: list[Path]) -> list[Path]:
    """Beside a series of TIFF files, they are previews."""
    pngs = [file for file in files if file.suffix.lower() == ".png"]
    tiffs = sum(file.suffix.lower() in (".tif", ".tiff") for file in files)
    return pngs if not tiffs or len(pngs) > 2 >= tiffs else []


def _open_file(path: Path, dataset: str | None) -> Recording:
    with path.open("rb") as file:
        mark = file.read(4)
    if mark in _TIFF_MARKS or path.suffix.lower() in (".tif", ".tiff"):
        from gbc_cli.io.projections.tiff import open_tiff

        return open_tiff([path], None)
    if mark == b"\x89PNG":
        return Recording(PngFrames([path]), (path,))
    if path.suffix.lower() in (".mha", ".mhd"):
        from gbc_cli.io.projections.metaimage import open_metaimage

        return open_metaimage(path)
    if path.suffix.lower() == ".nc":
        return _open_netcdf([path], dataset)
    return _open_hdf5(path, dataset)


def _open_netcdf(files: list[Path], dataset: str | None) -> Recording:
    from gbc_cli.io.projections.anu import open_anu

    with files[0].open("rb") as file:
        if file.read(3) == b"CDF":
            raise InputError(f"{files[0]} is classic netCDF; convert it with `nccopy -k nc4`")
    return open_anu(files, dataset)


def _open_hdf5(path: Path, dataset: str | None) -> Recording:
    import h5py

    from gbc_cli.io.projections.exchange import open_exchange
    from gbc_cli.io.projections.hdf5 import Hdf5Frames, open_file
    from gbc_cli.io.projections.nexus import open_nexus

    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is not a TIFF, PNG, HDF5, MetaImage or netCDF-4 file")
    with open_file(path) as file:
        if known := open_nexus(file, dataset) or open_exchange(file, dataset):
            return known
        if dataset is None:
            names: list[str] = []
            file.visit(names.append)
            ranks = {f"/{name}": getattr(file[name], "ndim", 0) for name in names}
            rank = 3 if 3 in ranks.values() else 2
            stacks = [name for name in ranks if ranks[name] == rank]
            if len(stacks) != 1:
                raise InputError(
                    f"{path} is in no known layout, and its stacks of images are: "
                    f"{', '.join(stacks[:8]) or 'none'}; name the frames with projections.dataset"
                )
            dataset = stacks[0]
        frames = Hdf5Frames(file, dataset)
    return Recording(frames, tuple(frames.files), unwritten=frames.unwritten)
