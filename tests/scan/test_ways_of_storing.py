"""However one scan is stored, it gives one tomogram."""

from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from PIL import Image

from tests.scans import Experiment

VIEWS, SHAPE, PITCH, TO_AXIS, TO_DETECTOR, BEAM = 150, (18, 22), (1.2, 1.0), 8.0, 20.0, 60000
ANGLES = np.arange(VIEWS) * 137.508 % 360
HEIGHTS = np.linspace(-9, 9, VIEWS)
BEADS = [((-0.9, 0.5, -0.6), 1.1, 0.2), ((1.2, -0.4, 0.9), 0.7, 0.4)]  # x, y, z; radius; value
VOLUME = {"shape": [10, 12, 14], "voxel_size": 0.4, "centre": [0, 0, 0]}
LENGTHS, TURNS = {"mm": 1, "m": 1e-3, "um": 1e3}, {"deg": 1, "rad": np.pi / 180}


def exact_counts():
    a, zero = np.radians(ANGLES)[:, None, None], np.zeros((VIEWS, *SHAPE))
    up, right = ((np.arange(n) - (n - 1) / 2) * step for n, step in zip(SHAPE, PITCH, strict=True))
    outward, across = (
        np.stack([x + zero, y + zero, zero], -1)
        for x, y in [(np.sin(a), -np.cos(a)), (np.cos(a), np.sin(a))]
    )
    source = TO_AXIS * outward + HEIGHTS[:, None, None, None] * [0, 0, 1]
    rays = right[:, None] * across - TO_DETECTOR * outward - up[:, None, None] * [0, 0, 1]
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    for centre, radius, value in BEADS:
        missed_by = np.linalg.norm(np.cross(centre - source, rays), axis=-1)
        zero += 2 * value * np.sqrt(np.maximum(radius**2 - missed_by**2, 0))
    return np.rint(BEAM * np.exp(-zero)).astype(np.uint16)


def tiff(folder, frames, way):
    tifffile.imwrite(folder / "a.tif", frames, compression="lzw" if way.packed else None)
    return {"path": "a.tif"}


def sinograms(folder, frames, way):
    return tiff(folder, frames.swapaxes(0, 1), way) | {"sinograms": True}


def png(folder, frames, way):
    for number, frame in enumerate(frames):
        Image.fromarray(frame).save(folder / f"core_{ANGLES[number % VIEWS]:.2f}_{number}.png")
    return {"path": "core*.png"}


def metaimage(folder, frames, way):
    size = " ".join(map(str, frames.shape[::-1]))
    header = f"NDims = 3\nDimSize = {size}\nElementType = MET_USHORT\nElementDataFile = LOCAL\n"
    (folder / "a.mha").write_bytes(header.encode() + frames.tobytes())
    return {"path": "a.mha"}


def hdf5(folder, name, frames, way, fields=()):
    with h5py.File(folder / "a.h5", "w") as file:
        layout = {"chunks": (7, 5, 16), "compression": "gzip"} if way.packed else {}
        file.create_dataset(name, data=frames, **layout)
        for field, (value, unit) in dict(fields).items():
            file.create_dataset(field, data=value).attrs["units"] = unit
    return {"path": "a.h5"}


def exchange(folder, frames, way):
    return hdf5(folder, "exchange/data", frames, way)


def nxtomo(folder, frames, way):
    detector, scale = "entry/instrument/detector", LENGTHS[way.length]
    lengths = {
        "entry/sample/y_translation": -way.heights,
        "entry/instrument/source/distance": -TO_AXIS,
        f"{detector}/distance": TO_DETECTOR - TO_AXIS,
        f"{detector}/y_pixel_size": PITCH[way.transpose] / way.binning,
        f"{detector}/x_pixel_size": PITCH[not way.transpose] / way.binning,
    }
    fields = {name: (value * scale, way.length) for name, value in lengths.items()}
    fields["entry/sample/rotation_angle"] = (-way.angles * TURNS[way.turn], way.turn)
    fields[f"{detector}/image_key"] = (np.zeros(len(frames)), "")
    return hdf5(folder, f"{detector}/data", frames, way, fields)


def tomogram(folder, counts, **chosen):
    way = SimpleNamespace(**PLAIN | chosen)
    order = np.arange(VIEWS)[::-1] if way.backwards else np.arange(VIEWS)
    order = order.repeat(way.repeats)
    frames = counts[order].repeat(way.binning, 1).repeat(way.binning, 2)
    frames = frames.swapaxes(1, 2) if way.transpose else frames
    frames = frames[:, :: -1 if way.flip_rows else 1, :: -1 if way.flip_columns else 1]
    logged = order if way.logged or way.format is nxtomo else order[:: way.repeats]
    way.angles, way.heights = ANGLES[logged], HEIGHTS[logged]

    keys = {key: getattr(way, key) for key in ("binning", "transpose", "flip_rows", "flip_columns")}
    projections = way.format(folder, np.ascontiguousarray(frames), way) | keys | {"open_beam": BEAM}
    rows = np.c_[way.angles * TURNS[way.turn], way.heights * LENGTHS[way.length]]
    header = f"angle ({way.turn}),height ({way.length})"
    sign = -1 if way.moves == "sample" else 1
    np.savetxt(folder / "stage.csv", sign * rows, delimiter=",", header=header, comments="")
    geometry = {
        "source_to_axis": f"{TO_AXIS * LENGTHS[way.length]} {way.length}",
        "source_to_detector": TO_DETECTOR,
        "detector": {"pixel_size": [step / way.binning for step in PITCH]},
        "table": {"path": "stage.csv", "moves": way.moves},
    }
    mapping = {"projections": projections, "geometry": {} if way.format is nxtomo else geometry}
    mapping |= {"volume": VOLUME, "compute": {"threads": 1}, "output": {"path": "out.h5"}}
    # The Fourier correction follows the size of the stored pixels.
    mapping["reconstruction"] = {"fourier_correction": False}
    return Experiment(folder, mapping).reconstruct()


WAYS = {
    "format": [tiff, sinograms, png, metaimage, exchange, nxtomo],
    **{key: [False, True] for key in ("packed", "backwards", "logged", "transpose")},
    **{key: [False, True] for key in ("flip_rows", "flip_columns")},
    "binning": [1, 2],
    "repeats": [1, 2],
    "length": list(LENGTHS),
    "turn": list(TURNS),
    "moves": ["source", "sample"],
}
PLAIN = {key: choices[0] for key, choices in WAYS.items()}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    counts = exact_counts()
    return counts, tomogram(tmp_path_factory.mktemp("plain"), counts)


def test_the_plain_scan_shows_its_beads(plain):
    for centre, _, value in BEADS:
        voxel = np.rint(np.divide(centre[::-1], 0.4) + (np.array(VOLUME["shape"]) - 1) / 2)
        assert plain[1][tuple(voxel.astype(int))] == pytest.approx(value, rel=0.15)


@pytest.mark.parametrize("format", WAYS["format"])
@settings(max_examples=4, phases=[Phase.generate])
@given(seed=st.integers(1, 2**32))
def test_every_way_gives_the_same_tomogram(tmp_path_factory, plain, format, seed):
    random = np.random.default_rng([seed, WAYS["format"].index(format)])
    way = {key: choices[random.integers(len(choices))] for key, choices in WAYS.items()}
    found = tomogram(tmp_path_factory.mktemp("way"), plain[0], **way | {"format": format})
    assert np.linalg.norm(found - plain[1]) < 1e-3 * np.linalg.norm(plain[1]), way
