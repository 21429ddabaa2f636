"""Choosing the reader for a file, a folder or a glob."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import h5py

from gbc_cli.config.projections import Projections
from gbc_cli.errors import InputError
from gbc_cli.io.frames import Frames
from gbc_cli.io.projections import png, tiff
from gbc_cli.io.projections.anu import open_anu
from gbc_cli.io.projections.common import reading
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.exchange import open_exchange
from gbc_cli.io.projections.hdf5.files import open_file
from gbc_cli.io.projections.hdf5.plain import open_plain
from gbc_cli.io.projections.metaimage import open_metaimage
from gbc_cli.io.projections.nexus import open_nexus
from gbc_cli.io.projections.series import Order, find_files, one_series, sort_series

_TIFF = (".tif", ".tiff")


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
        if len(files) == 1:
            return _open_file(files[0], settings, role)
        files = [file for file in files if file not in without] or files
        tiffs, pngs, blocks = (
            [file for file in files if file.suffix.lower() in suffixes]
            for suffixes in (_TIFF, [".png"], [".nc"])
        )
        if blocks and not tiffs:
            return open_anu(blocks, settings.dataset)
        # Beside a series of TIFF files, PNG files are previews.
        images = pngs if not tiffs or len(pngs) > 2 >= len(tiffs) else tiffs
        if not images:
            raise InputError(
                f"{path} holds no TIFF, PNG or netCDF files; for another format, name the one file"
            )
        are_pngs = images is pngs
        images = one_series(path, images, role) if not role or path.is_dir() else images
        images, order = (images, Order()) if role else sort_series(path, images, settings.order_by)
        raw = png.open_png(images) if are_pngs else tiff.open_tiff(images, bool(settings.order_by))
        return replace(raw, order=order)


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
    if suffix in (".mha", ".mhd"):
        return open_metaimage(path)
    if suffix == ".nc":
        return open_anu([path], settings.dataset)
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is not a TIFF, PNG, HDF5, MetaImage or netCDF-4 file")
    with open_file(path) as file:
        known = open_nexus(file, settings) or open_exchange(file, settings)
        return known or open_plain(file, settings.dataset, role)
