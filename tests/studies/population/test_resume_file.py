"""An interrupted run goes on from its file, and only that run does."""

import errno
import json
import os

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.studies.population import workers
from tests.studies.population.test_study import assert_equal, toy

JOB = {
    "parameters": {"tau": np.linspace(5, 15, 100), "k": np.arange(100) % 30 == 1},
    "beats": 100,
    "threads": 1,
}


def interrupt(share):
    if share > 0.6:
        raise KeyboardInterrupt


@pytest.fixture
def kept(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        cc.population(toy(), resume=tmp_path / "kept", progress=interrupt, **JOB)
    return tmp_path / "kept"


def test_only_the_missing_cells_are_run(kept, monkeypatch):
    whole, counts, run_batch = cc.population(toy(), **JOB), [], workers.run_batch
    monkeypatch.setattr(workers, "run_batch", lambda *a: counts.append(len(a[1])) or run_batch(*a))
    assert_equal(cc.population(toy(), resume=kept, **JOB | {"threads": 3}), whole)
    assert 0 < (first := sum(counts)) < 100
    assert_equal(cc.population(toy(), resume=kept, **JOB), whole)
    assert sum(counts) == first


@pytest.mark.parametrize(
    ("method", "change", "what"),
    [
        ("sast2", {}, "method"),
        ("rosenbrock", {"parameters": JOB["parameters"] | {"k": 0}}, "cells"),
        ("rosenbrock", {"beats": 99}, "pacing"),
        ("rosenbrock", {"protocol": cc.Pacing(100)}, "pacing"),
        ("rosenbrock", {"rtol": 1e-6}, "tolerance"),
        ("rosenbrock", {"levels": 30}, "biomarkers"),
    ],
)
def test_another_job_is_refused(kept, method, change, what):
    before = kept.read_bytes()
    with pytest.raises(cc.Error, match=f"kept holds the progress of a run with another .*{what}"):
        cc.population(toy(method), resume=kept, **JOB | change)
    assert kept.read_bytes() == before


def test_another_model_is_refused(kept):
    with pytest.raises(cc.Error, match="another model"):
        cc.population(toy(until=1e8), resume=kept, **JOB)


def test_another_build_goes_on_and_warns(kept):
    with np.load(kept) as saved:
        fields = dict(saved)
    about = json.loads(str(fields["about"]))
    fields["rows"][:, 1] = len(about["variables"]) - 1 - fields["rows"][:, 1]
    fields["about"] = json.dumps(about | {"build": "other", "variables": about["variables"][::-1]})
    with kept.open("wb") as stream:
        np.savez(stream, **fields)
    with pytest.warns(cc.AccuracyWarning, match="another release"):
        resumed = cc.population(toy(), resume=kept, **JOB)
    assert "x at t" in resumed["cause"][1]
    assert_equal(resumed, cc.population(toy(), **JOB))


def test_damage_is_reported_or_harmless(kept):
    data, whole = kept.read_bytes(), cc.population(toy(), **JOB)
    for content in (b"", b"a,b\n", data[:-30], data[:3000] + bytes(64 * [7]) + data[3064:]):
        kept.write_bytes(content)
        with pytest.raises(cc.Error, match="kept is damaged"):
            cc.population(toy(), resume=kept, **JOB)
    kept.write_bytes(data)
    cc.population(toy(), resume=kept, **JOB)
    data = kept.read_bytes()
    for at in np.random.RandomState(0).choice([*range(2000), *range(-300, 0)], 150):
        spoilt = bytearray(data)
        spoilt[at] ^= 0x15
        kept.write_bytes(spoilt)
        try:
            assert_equal(cc.population(toy(), resume=kept, **JOB), whole)
        except cc.Error as error:
            assert "kept is damaged" in str(error)


def test_a_newer_version_is_refused(kept):
    with np.load(kept) as saved:
        fields = dict(saved) | {"version": 3}
    with kept.open("wb") as stream:
        np.savez(stream, **fields)
    with pytest.raises(cc.Error, match="has version 3"):
        cc.population(toy(), resume=kept, **JOB)


def test_a_full_disk_leaves_the_last_file_whole(kept, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = kept.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(cc.Error, match=r"cannot write .*kept: No space"):
        cc.population(toy(), resume=kept, **JOB)
    assert kept.read_bytes() == before
    assert list(kept.parent.iterdir()) == [kept]
