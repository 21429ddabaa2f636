import h5py
import numpy as np
import pytest
import tifffile
import zarr

from gbc_cli.errors import InputError
from gbc_cli.io.tomograms import open_tomogram

LEVELS = np.random.default_rng(0).integers(0, 65535, (5, 6, 7), np.uint16)
VALUES = 2e-5 * LEVELS - 0.3
SPACING = (0.3, 0.2, 0.1)


def imagej(folder, stored=LEVELS, tags=(), **stated):
    line = {"axes": "ZYX", "unit": "\\u00B5m", "spacing": 300, "cf": 0, "c0": -0.3, "c1": 2e-5}
    options = {"resolution": (1 / 100, 1 / 200), "metadata": line | stated, "extratags": tags}
    tifffile.imwrite(folder / "v.tif", stored, imagej=True, **options)
    return folder / "v.tif"


def imagej_per_centimetre(folder):
    return imagej(folder, c0=-3.0, c1=2e-4, vunit="1/cm", zunit="mm", spacing=0.3)


def imagej_bottom_up(folder):
    return imagej(folder, LEVELS[:, ::-1], [(274, "H", 1, 4, False)])


def ome_tiff(folder):
    sizes = {"PhysicalSizeX": 100, "PhysicalSizeY": 200, "PhysicalSizeZ": 0.3}
    stated = {"axes": "ZYX", "PhysicalSizeZUnit": "mm"} | sizes
    tifffile.imwrite(folder / "v.ome.tif", VALUES, metadata=stated)
    return folder / "v.ome.tif"


def hdf5_attributes(folder):
    with h5py.File(folder / "v.h5", "w") as file:
        file["volume"] = LEVELS
        stated = {"scale_factor": 2e-4, "add_offset": -3.0, "units": "cm^-1"}
        file["volume"].attrs.update(element_size_um=[300, 200, 100], **stated)
    return folder / "v.h5"


def nxdata(folder, stored=LEVELS, axes="zyx", steps=SPACING):
    with h5py.File(folder / "v.h5", "w") as file:
        data = file.create_group("entry/data")
        data.attrs.update(NX_class="NXdata", signal="data", axes=list(axes))
        data.update(data=stored, data_scaling_factor=2e-5, data_offset=-0.3 / 2e-5)
        for name, length, step in zip(axes, stored.shape, steps, strict=True):
            data[name] = 0.004 + np.cumsum(np.resize(step, length)) / 1000
            data[name].attrs["units"] = "m"
    return folder / "v.h5"


def nxdata_sideways_and_descending(folder):
    return nxdata(folder, LEVELS[::-1].T, "xyz", (0.1, 0.2, -0.3))


def dimension_scales(folder):
    with h5py.File(folder / "v.h5", "w") as file:
        file["volume"] = VALUES
        for axis, step in enumerate(SPACING):
            scale = file.create_dataset(f"axis{axis}", data=step * np.arange(VALUES.shape[axis]))
            scale.attrs["units"] = "mm"
            file["volume"].dims[axis].attach_scale(scale)
    return folder / "v.h5"


def anu(folder):
    with h5py.File(folder / "tomo_float.nc", "w") as file:
        file["tomo_float"] = VALUES.astype(np.float32)
        file.attrs.update(voxel_size_xyz=np.float32([100, 200, 300]), voxel_unit="um")
    return folder / "tomo_float.nc"


def metaimage(folder, matrix="-1 0 0 0 1 0 0 0 1"):
    header = f"""NDims = 3
        DimSize = 7 6 5
        ElementSpacing = 100 200 300
        DistanceUnits = um
        TransformMatrix = {matrix}
        ElementToIntensityFunctionSlope = 2e-5
        ElementToIntensityFunctionOffset = -0.3
        ElementType = MET_USHORT
        ElementDataFile = LOCAL\n"""
    (folder / "v.mha").write_bytes(header.encode() + LEVELS[..., ::-1].tobytes())
    return folder / "v.mha"


def ome_zarr(folder):
    def scaled(*steps):
        return {"coordinateTransformations": [{"type": "scale", "scale": [1, 1, *steps]}]}

    axes = [{"name": "t"}, {"name": "c"}, *({"name": a, "unit": "micrometer"} for a in "zyx")]
    image = {"axes": axes, "datasets": [{"path": "0", **scaled(3, 2, 1)}], **scaled(100, 100, 100)}
    group = zarr.create_group(folder / "v.zarr", zarr_format=2, attributes={"multiscales": [image]})
    group.create_array("0", data=VALUES[None, None])
    return folder / "v.zarr"


@pytest.mark.parametrize(
    "write",
    [
        *(imagej, imagej_per_centimetre, imagej_bottom_up, ome_tiff, hdf5_attributes, nxdata),
        *(nxdata_sideways_and_descending, dimension_scales, anu, metaimage, ome_zarr),
    ],
)
def test_the_stated_voxel_size_and_values(tmp_path, write):
    with open_tomogram(write(tmp_path)) as volume:
        assert volume.spacing == pytest.approx(SPACING)
        np.testing.assert_allclose(volume.read(0, 5), VALUES, atol=3e-7)
        np.testing.assert_allclose(volume.read(1, 3), VALUES[1:3], atol=3e-7)


@pytest.mark.parametrize("unit", ["inch", "pixel", ""])
def test_a_stale_unit_gives_no_size(tmp_path, unit):
    with open_tomogram(imagej(tmp_path, unit=unit)) as volume:
        assert volume.spacing is None


@pytest.mark.parametrize(
    ("write", "reason"),
    [
        (lambda folder: nxdata(folder, steps=([0.3, 0.4], 0.2, 0.1)), "not evenly spaced"),
        (lambda folder: metaimage(folder, "0 1 0 1 0 0 0 0 1"), "TransformMatrix"),
        (lambda folder: imagej(folder, np.stack([LEVELS] * 2, 1), axes="ZCYX"), "hyperstack"),
        (lambda folder: imagej(folder, tags=[(274, "H", 1, 6, False)]), "orientation 6"),
    ],
)
def test_volumes_that_are_no_upright_grid(tmp_path, write, reason):
    with pytest.raises(InputError, match=reason), open_tomogram(write(tmp_path)):
        pass
