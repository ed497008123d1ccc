"""The longer programs of earlier releases, which pytest runs only when it is given this file, as in `.ci/run`."""

import pytest

from tests.releases.programs import programs


@pytest.mark.parametrize("program", programs(quick=False), ids=str)
def test_it_runs(program, tmp_path, monkeypatch):
    program.run(tmp_path, monkeypatch)
