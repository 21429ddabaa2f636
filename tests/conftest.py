import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

# Inherited by parallel workers, whose idle BLAS threads would spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")
# Hypothesis also draws numbers that it finds in the modules imported so far, which would make a
# seeded test depend on the tests that ran before it. It has no setting for that.
providers._get_local_constants = providers.Constants

# What `pytest -m quick` runs, in under a minute: each layer, and every method from end to end.
QUICK = (
    "acceptance/test_closed_forms",
    "config/",
    "docs/test_references",
    "geometry/",
    "io/test_tables",
    "jobs/test_seams",
    "methods/fdk/test_stacked",
    "methods/gbc/test_levels",
    "methods/gbc/test_window",
    "released/",
    "scan/test_opening",
    "test_imports",
)


@pytest.fixture(autouse=True)
def _quick_collections():
    """gbc collects garbage between steps, which would search all that earlier tests have left."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def shared_data():
    """Scans made by other software, which are kept beside the checkout and not in it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("../shared/data is absent")
    return folder


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.relative_to(Path(__file__).parent).as_posix().startswith(QUICK):
            item.add_marker(pytest.mark.quick)
