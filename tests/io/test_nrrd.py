"""NRRD, held to ITK's reader and writer, which are those of 3D Slicer."""

import numpy as np
import pytest
import SimpleITK as sitk

from gbc_cli.config.output import Output
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.io.outputs import OutputFile
from gbc_cli.io.tomograms import open_tomogram
from tests.tomograms import write_tomogram

VOLUME = np.random.default_rng(3).normal(0.2, 1, (5, 8, 11)).astype(np.float32)
GRID = Grid.centred(VOLUME.shape, (0.5, 0.25, 0.0125), (7.0, -2.0, 3.0))


def save(path, **keys):
    output, support = Output(path=path, preview=False, **keys), Support((7, 0, 0), 9, 9)
    write_tomogram(output, VOLUME, GRID, support, "path: C:\\núcleo\n\nkey:=value\n", slab=2)
    return path


def test_itk_reads_the_values_spacing_and_origin(tmp_path):
    image = sitk.ReadImage(save(tmp_path / "t.nrrd"))
    np.testing.assert_array_equal(sitk.GetArrayFromImage(image), VOLUME)
    assert image.GetSpacing() == pytest.approx((0.0125, 0.25, 0.5))
    assert image.GetDirection() == (1, 0, 0, 0, 1, 0, 0, 0, 1)
    assert image.GetOrigin() == pytest.approx((3 - 5 * 0.0125, -2 - 3.5 * 0.25, 7 - 2 * 0.5))


@pytest.mark.parametrize("dtype", ["uint16", "uint8"])
def test_itk_reads_the_levels_and_their_scale(tmp_path, dtype):
    image = sitk.ReadImage(save(tmp_path / "t.nrrd", dtype=dtype, range=(-1, 2)))
    levels = sitk.GetArrayFromImage(image)
    scale, offset = (float(image.GetMetaData(key)) for key in ("scale_factor", "add_offset"))
    assert (levels.dtype, levels.max()) == (dtype, np.iinfo(dtype).max)
    np.testing.assert_allclose(offset + scale * levels, VOLUME.clip(-1, 2), atol=0.51 * scale)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("orientation", ["LPS", "RAS", "LAI"])
def test_what_itk_saves_is_read_and_is_not_ours(tmp_path, compressed, orientation):
    image = sitk.DICOMOrient(sitk.ReadImage(save(tmp_path / "t.nrrd")), orientation)
    sitk.WriteImage(image, path := tmp_path / "saved.nrrd", compressed)
    with open_tomogram(path) as tomogram:
        assert tomogram.grid is None and tomogram.spacing == pytest.approx(GRID.spacing)
        np.testing.assert_array_equal(tomogram.read(2, 5, slice(1, 4)), VOLUME[2:, 1:4])
        np.testing.assert_array_equal(tomogram.read(0, 5), VOLUME)
    assert OutputFile(path, "reconstruct").find_foreign()
    assert not OutputFile(tmp_path / "t.nrrd", "reconstruct").find_foreign()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"encoding: raw", b"encoding: bz2", "encoding: bz2"),
        (b"type: float", b"type: block", "type: block"),
        (b"kinds: domain", b"byte skip: -1\n#", "byte skip"),
        (b"kinds: domain", b"data file: t.raw\n#", "data file"),
        (b"(0.0125,0.0,", b"(0.0125,0.1,", "not along"),
        (b"sizes: 11 8 5", b"sizes: 11 8 6", "cut short"),
        (b"sizes: 11 8 5", b"sizes: 11 40", "one volume"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, old, new, message):
    path = save(tmp_path / "t.nrrd")
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        open_tomogram(path)
