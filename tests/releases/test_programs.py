"""Programs that were written for earlier releases run unchanged. `slow_programs.py` has the longer ones."""

import pytest

from tests.releases.programs import programs


@pytest.mark.parametrize("program", programs(quick=True), ids=str)
@pytest.mark.slow
def test_it_runs(program, tmp_path, monkeypatch):
    program.run(tmp_path, monkeypatch)
