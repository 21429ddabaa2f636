import tracemalloc

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

import gbc_cli
from gbc_cli.config.output import Output
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from tests.tomograms import write_tomogram

VOLUME = np.random.default_rng(5).random((19, 6, 9), np.float32)


def save(path, volume=VOLUME):
    grid, support = Grid.centred(volume.shape, 0.5, (10, -1, 2)), Support((10, 0, 0), 9, 9)
    write_tomogram(Output(path=path, preview=False), volume, grid, support)
    return path


@pytest.fixture(scope="module", params=["t.h5", "t.tif", "slices", "t.ome.zarr", "t.nrrd"])
def tomogram(request, tmp_path_factory):
    with gbc_cli.open_tomogram(str(save(tmp_path_factory.mktemp("t") / request.param))) as opened:
        yield opened


@given(key=st.one_of(basic_indices(VOLUME.shape), st.just((-1, 2, np.int64(3)))))
def test_it_is_indexed_as_an_array_is(tomogram, key):
    np.testing.assert_array_equal(tomogram[key], VOLUME[key], strict=True)


def test_it_has_its_coordinates(tomogram):
    np.testing.assert_array_equal(tomogram, VOLUME)
    assert tomogram.spacing == (0.5, 0.5, 0.5)
    ends = [axis[[0, -1]] for axis in (tomogram.z, tomogram.y, tomogram.x)]
    np.testing.assert_allclose(ends, [[5.5, 14.5], [-2.25, 0.25], [0, 4]])
    for key in (19, (0, 0, 0, 0), [1, 2], 0.5):
        with pytest.raises(IndexError):
            tomogram[key]


def test_an_upright_plane_is_read_without_the_volume(tmp_path):
    volume = np.ones((64, 128, 128), np.float32)
    with gbc_cli.open_tomogram(save(tmp_path / "t.nrrd", volume)) as tomogram:
        tracemalloc.start()
        plane, peak = tomogram[:, 7], tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert plane.shape == (64, 128) and peak < volume.nbytes / 20


def test_what_is_no_tomogram_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", VOLUME)
    for name, message in (("scan.tif", "not a tomogram"), ("absent.h5", "no tomogram")):
        with pytest.raises(gbc_cli.InputError, match=message):
            gbc_cli.open_tomogram(tmp_path / name)
