import pytest

from tests.time_series.scans import BeadScan, load


@pytest.fixture(scope="session")
def cylinder(tmp_path_factory):
    return BeadScan(tmp_path_factory.mktemp("cylinder"), "low_discrepancy", 300).simulate()


@pytest.fixture(scope="session")
def sweeps(tmp_path_factory):
    return BeadScan(tmp_path_factory.mktemp("sweeps"), "sweeps", 300).simulate()


@pytest.fixture(scope="session")
def sweeps_thirds(sweeps):
    return load(sweeps.run().path)


@pytest.fixture(scope="session")
def circle(tmp_path_factory):
    return BeadScan(tmp_path_factory.mktemp("circle"), "circle", 60).simulate()


@pytest.fixture(scope="session")
def cylinder_thirds(cylinder):
    return load(cylinder.run().path)


@pytest.fixture(scope="session")
def circle_thirds(circle):
    return load(circle.run().path)
