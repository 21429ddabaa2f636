"""The example in each public function's docstring."""

import doctest
import inspect

import pytest

import gbc_cli

FUNCTIONS = [name for name in gbc_cli.__all__ if inspect.isfunction(getattr(gbc_cli, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (example,) = doctest.DocTestFinder().find(getattr(gbc_cli, name))
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed
