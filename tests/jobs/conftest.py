import pytest

from tests.jobs.jobs import CORE, Job
from tests.scans import Experiment


@pytest.fixture(scope="session")
def core(tmp_path_factory):
    return Experiment(tmp_path_factory.mktemp("core"), CORE).simulate()


@pytest.fixture(scope="session")
def whole(core):
    """The core, reconstructed in one piece."""
    return core.reconstruct()


@pytest.fixture
def job(core, whole, tmp_path):
    return Job(tmp_path, core.folder / "scan.h5", whole)
