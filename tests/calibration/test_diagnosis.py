"""What the survey makes of circles, offset detectors and measured scans."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gbc_cli.calibration.calibrate import calibrate
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.config.corrections import Corrections
from gbc_cli.config.loading import config_from_dict, load_config
from gbc_cli.parallel.communicator import Communicator, ThreadCommunicator
from gbc_cli.scan.readers import ReaderPool
from tests.calibration import rig

BEAM = 20_000
GEOMETRIES = {
    "cylinder": {"height": 30},
    "circle": {},
    "short": {"arc": 240, "horizontal": 1.5},
    "offset": {"horizontal": 12.0},
    "offset and sideways": {"horizontal": -12.0, "sideways": True},
}
every_geometry = pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)


def sample(geometry, radius=6.0):
    views = rig.trajectory(120, (20, 56), 17.0, **geometry)
    return views, rig.integrals(views, [(radius, 0.08)], [(2, 1, 0, 2, 0.1)])


def counted(views, transmission, beam=BEAM):
    frames = np.random.default_rng(0).poisson(beam * transmission).astype(np.uint16)
    return rig.scan_of(views, frames, "counts", open_beam=beam)


@every_geometry
def test_sound_scans_of_each_kind_of_values_are_quiet(geometry, caplog):
    views, truth = sample(geometry)
    for scan in (
        rig.scan_of(views, truth),
        rig.scan_of(views, np.exp(-truth), "transmission"),
        counted(views, np.exp(-truth), 200),
    ):
        assert calibrate(scan, Corrections()).usable.all() and not caplog.records


@every_geometry
def test_a_shadow_on_an_outer_side_is_truncation(geometry):
    views, truth = sample(geometry, radius=13.0)
    assert calibrate(counted(views, np.exp(-truth)), Corrections()).truncated


@every_geometry
@pytest.mark.parametrize("kind", ["wave", "ramp", "flicker"])
def test_a_drift_of_four_per_cent_is_noticed_and_removed(geometry, kind, caplog):
    views, truth = sample(geometry)
    time = np.linspace(-1, 1, len(views))
    beam = 1 + 0.04 * {"wave": np.sin(5 * time), "ramp": time, "flicker": np.sin(999 * time)}[kind]
    scan = counted(views, np.exp(-truth) * beam[:, None, None])
    calibrate(scan, Corrections())
    (warning,) = caplog.messages
    assert "drifts" in warning and "corrections.drift" in warning
    np.testing.assert_allclose(calibrate(scan, Corrections(drift=True)).drift, beam, atol=0.005)
    assert len(caplog.messages) == 1


@pytest.mark.parametrize("level", [0.0, 0.03, 1.0], ids=["no beam", "dark level", "no sample"])
def test_a_long_run_of_empty_frames_on_a_circle_is_dropped(level):
    views, truth = sample({"arc": 440})
    transmission = np.exp(-truth)
    transmission[-20:] = level
    usable = calibrate(counted(views, transmission), Corrections()).usable
    assert usable[:-20].all() and not usable[-20:].any()


def test_a_sample_that_all_but_fills_the_view_is_quiet(caplog):
    views = rig.trajectory(60, (8, 250), 17.0)
    truth = rig.integrals(views, [(7.76, 0.1)])
    assert not truth[..., 0].any() and truth[..., 2].min() > 0.15
    flats = np.full((2, 8, 250), BEAM, np.uint16)
    calibrate(rig.scan_of(views, BEAM * np.exp(-truth), "counts", flats=flats), Corrections())
    assert not caplog.records


def test_views_that_rightly_see_little_are_kept():
    views = rig.trajectory(120, (20, 56), 17.0, horizontal=12.0)
    aside = rig.integrals(views, [], [(9, 0, 0, 1.5, 0.3)])
    assert not aside[60].any() or not aside[0].any()
    assert calibrate(counted(views, np.exp(-aside)), Corrections()).usable.all()

    views = rig.trajectory(120, (20, 56), 17.0)
    edge_on = np.arange(120)[:, None, None] % 60 == 0
    plate = np.where(np.abs(np.arange(56) - 27.5) < np.where(edge_on, 1, 24), 0.1, 1.0)
    assert calibrate(counted(views, plate * np.ones((20, 1))), Corrections()).usable.all()


def test_ranks_share_the_reading_and_agree():
    views, truth = sample({})
    transmission = np.exp(-truth) * np.linspace(0.9, 1.1, 120)[:, None, None]
    transmission[17] = 0
    settings = Corrections(drift=True, rings=True)

    def run(comm):
        scan, reads = counted(views, transmission), []
        read = scan.frames.read
        scan.frames.read = lambda *arguments: (reads.append(1), read(*arguments))
        return calibrate(scan, settings, ReaderPool(2, comm)), len(reads)

    alone, all_reads = run(Communicator())
    with ThreadPoolExecutor(3) as pool:
        for shared, reads in pool.map(run, ThreadCommunicator.make_group(3)):
            assert reads < 0.5 * all_reads and np.flatnonzero(~shared.usable).tolist() == [17]
            for name in ("flats", "blend"):
                fields = shared.correction.flat_field, alone.correction.flat_field
                np.testing.assert_array_equal(*(getattr(each, name) for each in fields))


def test_the_measured_scans(shared_data, caplog):
    geometry = {"source_to_axis": 100, "source_to_detector": 364, "detector": {"pixel_size": 0.75}}
    geometry["trajectory"] = {"kind": "circle", "angle_step": 0.6}
    molar = {"projections": {"path": "projections", "open_beam": 240}, "geometry": geometry}
    with open_configured_scan(config_from_dict(molar, shared_data / "measured/molar")) as scan:
        assert calibrate(scan, Corrections()).usable.all() and not caplog.records
    with open_configured_scan(load_config(shared_data / "measured/cylinder/scan.yaml")) as scan:
        assert calibrate(scan, Corrections()).usable.all()
    (warning,) = caplog.messages  # its struts leave the field
    assert warning.startswith("truncation")
