"""Choosing the reader for a file, a folder or a glob."""

import math
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import h5py

from gbc_cli.config.projections import Projections, Raw
from gbc_cli.errors import InputError
from gbc_cli.io.frames import Frames
from gbc_cli.io.projections import png, tiff, zeiss
from gbc_cli.io.projections.anu import open_anu
from gbc_cli.io.projections.common import reading
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.exchange import open_exchange
from gbc_cli.io.projections.hdf5.files import open_file
from gbc_cli.io.projections.hdf5.plain import open_plain
from gbc_cli.io.projections.headerless import choose_headerless, open_headerless
from gbc_cli.io.projections.metaimage import open_metaimage
from gbc_cli.io.projections.nexus import open_nexus
from gbc_cli.io.projections.series import Order, choose_series, find_files, sort_series

_TIFF = (".tif", ".tiff")
_KNOWN = (
    *_TIFF,
    ".png",
    ".h5",
    ".hdf5",
    ".hdf",
    ".nx",
    ".nxs",
    ".nc",
    ".mha",
    ".mhd",
    ".txrm",
    ".xrm",
)


def open_raw_dataset(
    path: Path,
    settings: Projections | None = None,
    *,
    without: Collection[Path] = (),
    role: str | None = None,
) -> RawDataset:
    """Open a file, a folder or a glob with the reader for its format.

    `without` are files of a folder to leave out. Flats and darks have their key as `role`.
    """
    settings = settings or Projections()
    with reading(path):
        files = find_files(path)
        is_single = len(files) == 1
        files = [file for file in files if file not in without] or files
        if settings.raw and (headerless := _find_headerless(files, settings.raw, role)):
            headerless, order = _order_series(path, headerless, settings, role)
            return replace(open_headerless(headerless, settings.raw), order=order)
        if is_single:
            return _open_file(files[0], settings, role)
        if (blocks := _with_suffix(files, [".nc"])) and not _with_suffix(files, _TIFF):
            return open_anu(blocks, settings.dataset)
        images, order = _order_series(path, _find_images(path, files), settings, role)
        if _with_suffix(images[:1], _TIFF):
            return replace(tiff.open_tiff(images, bool(settings.order_by)), order=order)
        return replace(png.open_png(images), order=order)


def list_series(path: Path, settings: Projections, without: Collection[Path] = ()) -> list[Path]:
    """List in order the images or headerless files of projections that `open_raw_dataset` takes."""
    with reading(path):
        files = find_files(path)
        files = [file for file in files if file not in without] or files
        headerless = settings.raw and _find_headerless(files, settings.raw, None)
        return _order_series(path, headerless or _find_images(path, files), settings, None)[0]


def open_series_file(file: Path, settings: Projections) -> Frames:
    """Open the pixels of one file of a series, without its metadata."""
    if _with_suffix([file], _TIFF):
        return tiff.TiffFrames([file], is_part=True)
    return open_raw_dataset(file, settings).frames


def _with_suffix(files: list[Path], suffixes: Collection[str]) -> list[Path]:
    return [file for file in files if file.suffix.lower() in suffixes]


def _find_images(path: Path, files: list[Path]) -> list[Path]:
    """Pick the TIFF files or the PNG files. Beside a series of the former, those are previews."""
    tiffs, pngs = _with_suffix(files, _TIFF), _with_suffix(files, [".png"])
    if not (tiffs or pngs):
        raise InputError(
            f"{path} holds no TIFF, PNG or netCDF files; for another format, name the one "
            "file, and for headerless frames, set projections.raw"
        )
    return pngs if not tiffs or len(pngs) > 2 >= len(tiffs) else tiffs


def _find_headerless(files: list[Path], layout: Raw, role: str | None) -> list[Path]:
    """Pick the files of no known format. Flats and darks may be of one, with only notes beside."""
    unknown = [file for file in files if file.suffix.lower() not in _KNOWN]
    if role and len(unknown) < len(files):
        unknown = [file for file in unknown if file.stat().st_size >= math.prod(layout.shape)]
    return choose_headerless(unknown)


def _order_series(
    path: Path, files: list[Path], settings: Projections, role: str | None
) -> tuple[list[Path], Order]:
    """Pick one series, and sort it unless it is of flats or darks."""
    files = choose_series(path, files, role) if not role or path.is_dir() else files
    return (files, Order()) if role else sort_series(path, files, settings.order_by)


def open_stack(path: Path, dataset: str | None = None) -> RawDataset:
    """Open images that no table goes with, so that a gap among them is an error."""
    raw = open_raw_dataset(path, Projections(dataset=dataset))
    if raw.order.gap:
        raise InputError(raw.order.gap)
    return raw


def open_frames(path: Path, dataset: str | None = None) -> Frames:
    """Open the images in a file, a folder or a glob; of a known layout, the projections alone."""
    return open_stack(path, dataset).frames


def _open_file(path: Path, settings: Projections, role: str | None) -> RawDataset:
    with path.open("rb") as stream:
        mark, suffix = stream.read(4), path.suffix.lower()
    if mark == png.MARK:
        return png.open_png([path])
    if mark in tiff.MARKS or suffix in _TIFF:
        return tiff.open_tiff([path])
    if mark == zeiss.MARK or suffix in (".txrm", ".xrm"):
        return zeiss.open_zeiss(path, has_other_flats=bool(settings.flats or settings.open_beam))
    if suffix in (".mha", ".mhd"):
        return open_metaimage(path)
    if suffix == ".nc":
        return open_anu([path], settings.dataset)
    if not h5py.is_hdf5(path):
        raise InputError(
            f"{path} is not a TIFF, PNG, HDF5, MetaImage, netCDF-4 or Zeiss file; if it holds "
            "headerless frames, give their shape and dtype in projections.raw"
        )
    with open_file(path) as file:
        known = open_nexus(file, settings) or open_exchange(file, settings)
        return known or open_plain(file, settings.dataset, role)
