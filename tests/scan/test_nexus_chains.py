"""Each step of a NeXus chain is used or refused by name, wherever it lies."""

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gbc_cli.commands.scan import open_configured_scan
from tests.scan.placing import ANGLES, HEIGHTS, assert_placed, config, pixels
from tests.scan.test_metadata import DETECTOR, WOBBLE, offset, refusal, state

SOURCE = "instrument/source"
X, Y, Z = np.eye(3)
UNLOGGED = {"sample/rotation_angle": None, "sample/y_translation": None}


def turn(degrees, vector, after="."):
    return step("rotation", degrees, vector, "deg", after)


def slide(millimetres, vector, after="."):
    return step("translation", np.divide(millimetres, 1000), vector, "m", after)


def step(kind, values, vector, unit, after):
    attributes = {"transformation_type": kind, "vector": vector, "units": unit, "depends_on": after}
    return np.pad(values, 2) if np.ndim(values) else values, attributes


def chain(holder, **steps):
    """The first is the innermost. They lie far from their holder."""
    names = [f"/entry/motors/{name}" for name in steps]
    fields = {f"{holder}/depends_on": names[0]}
    for name, after, (values, attributes) in zip(names, [*steps, "."][1:], steps.values()):  # noqa: B905
        fields[name] = values, attributes | {"depends_on": after}
    return fields


def opened(path, fields, geometry=None):
    return open_configured_scan(config(state(path, fields), geometry))


USED = {
    "a turn and a lift": UNLOGGED | chain("sample", a=turn(-ANGLES, Y), h=slide(-HEIGHTS, Y)),
    "both pointing down": UNLOGGED | chain("sample", a=turn(ANGLES, -Y), h=slide(HEIGHTS, -Y)),
    "a copy that points down": {"sample/rotation_angle": (np.pad(ANGLES, 2), "deg")}
    | chain("sample", a=turn(ANGLES, -Y)),
    "a loose copy that points down": {
        "sample/rotation_angle": (np.pad(ANGLES, 2), "deg"),
        "sample/transformations/omega": turn(ANGLES, -Y),
    },
    "the same turn in two ways": chain("sample", a=turn(ANGLES, -Y)),
    "a constant turn": UNLOGGED
    | chain("sample", a=turn(30 - ANGLES, Y), b=turn(-30, Y), h=slide(-HEIGHTS, Y)),
    "two lifts": chain("sample", fine=slide(WOBBLE, Y), coarse=slide(-HEIGHTS - WOBBLE, Y)),
    "a rising source and detector": {"sample/y_translation": None}
    | chain(SOURCE, s=slide(HEIGHTS, Y))
    | chain(DETECTOR, d=slide(HEIGHTS, Y)),
    "a gantry": {"sample/rotation_angle": None}
    | chain(SOURCE, s=slide(-20, Z), gantry=turn(ANGLES, Y))
    | chain(DETECTOR, d=slide(50, Z), gantry=turn(ANGLES, Y)),
    "distances": {f"{SOURCE}/distance": None, f"{DETECTOR}/distance": None}
    | chain("sample", a=turn(-ANGLES, Y), z=slide(4, Z))
    | chain(SOURCE, s=slide(16, -Z))
    | chain(DETECTOR, d=slide(50, Z), e=slide(4, Z)),
}


@pytest.mark.parametrize("case", USED)
def test_steps_that_are_used(nxtomo, caplog, case):
    assert_placed(opened(nxtomo, USED[case]))
    assert not caplog.text


NAMED = {
    "roll": (chain(DETECTOR, named=turn(2, Z)), "detector.roll"),
    "tilt": (chain("sample", a=turn(-ANGLES, Y), named=turn(30, X)), "detector.roll"),
    "lean": (chain("sample", named=turn(-ANGLES, Y + 0.1 * X)), "geometry.vectors"),
    "detector aside": (chain(DETECTOR, named=slide(1.5, X)), "offset.horizontal"),
    "source aside": (chain(SOURCE, named=slide(1.5, X)), "offset.horizontal"),
    "source above": (chain(SOURCE, named=slide(1.5, Y)), "offset.vertical"),
    "axis aside": (chain("sample", a=turn(-ANGLES, Y), named=slide(1, X)), "offset.horizontal"),
    "turn aside": (
        {"sample/named": (np.pad(-ANGLES, 2), turn(0, Y)[1] | {"offset": X, "offset_units": "mm"})},
        "offset.horizontal",
    ),
    "other distance": (chain(DETECTOR, named=slide(80, Z)), "source_to_detector"),
    "other turn": (chain("sample", named=turn(ANGLES, Y)), "geometry.vectors"),
    "sliding": (chain("sample", named=slide(WOBBLE, -X)), "geometry.translations"),
    "rocking": (chain(DETECTOR, named=turn(WOBBLE, Z)), "geometry.vectors"),
    "swinging": (chain(SOURCE, s=slide(-20, Z), named=turn(WOBBLE, X)), "geometry.vectors"),
    "short log": (chain(SOURCE, named=slide(WOBBLE[:3], X)), "7 values for 9 frames"),
    "broken": ({f"{DETECTOR}/depends_on": "../motors/named"}, "is missing"),
    "circular": ({"sample/named": turn(0, X, "named")}, "circle"),
    "from a field": (
        {"sample/rotation_angle": turn(-ANGLES, Y, "../base/named"), "base/named": turn(5, Z)},
        "detector.roll",
    ),
}


@pytest.mark.parametrize("case", NAMED)
def test_steps_that_are_refused_by_name(nxtomo, case):
    fields, remedy = NAMED[case]
    message = refusal(state(nxtomo, fields))
    assert "named" in message and remedy in message


def test_an_offset_elsewhere_is_settled_by_its_key(nxtomo):
    fields = chain(DETECTOR, x=slide(-1.5, X), z=slide(50, Z))
    assert_placed(opened(nxtomo, fields, offset(horizontal=1.5)), right=1.5)


def test_a_half_turn_elsewhere_is_a_flip(nxtomo):
    plain = open_configured_scan(config(nxtomo)).views
    views = opened(nxtomo, chain(DETECTOR, flip=turn(180, Y), z=slide(50, Z))).views
    np.testing.assert_allclose([views.u, views.v], [-plain.u, plain.v])


def test_a_source_and_a_detector_that_wander(nxtomo):
    source = np.column_stack([WOBBLE, WOBBLE[::-1], -20 + HEIGHTS / 3])
    detector = np.column_stack([HEIGHTS, -WOBBLE, 50 + WOBBLE / 2])
    fields = {}
    for holder, path in ((SOURCE, source), (DETECTOR, detector)):
        steps = {f"{holder[-4:]}{n}": slide(path[:, n], np.eye(3)[n]) for n in range(3)}
        fields |= chain(holder, **steps)
    views = opened(nxtomo, fields).views
    for found, path in ((views.source, source), (views.centre, detector)):
        # Into the frame of the sample, and then from (left, up, along the beam) to our axes.
        seen = Rotation.from_rotvec(np.outer(ANGLES, Y), degrees=True).apply(path)
        expected = np.column_stack([-seen[:, 0], seen[:, 2], seen[:, 1] + HEIGHTS])
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_every_mask_is_used(nxtomo):
    with h5py.File(nxtomo, "a") as file:
        detector = file["entry"][DETECTOR]
        each = detector.create_dataset("pixel_mask", (9, 24, 40), "u4", chunks=(1, 8, 8))
        each[3, 5, 6] = each[8, 20, 30] = each[7, 1, 1] = 4  # a view, a flat, an invalid frame
        detector.create_dataset("pixel_mask_2", (24, 40), "u4")[9, 2] = 1
    bad = np.argwhere(np.isnan(pixels(open_configured_scan(config(nxtomo)).frames))).tolist()
    always = [[view, *pixel] for view in range(5) for pixel in ([9, 2], [20, 30])]
    assert bad == sorted([[1, 5, 6], *always])
