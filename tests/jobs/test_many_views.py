import pytest

from gbc_cli import InputError


def test_the_dry_run_of_a_million_views_names_the_memory_that_it_needs(job):
    changes = {"projections.path": "later.h5", "geometry.trajectory.views": 10**6}
    with pytest.raises(InputError, match=r"compute\.memory: \d+ MiB would do"):
        job.run(changes | {"compute.memory": "400 MiB"}, dry_run=True)
