"""The cache never gives a stale or a damaged build, and a hit needs no compiler's libraries."""

import math
import os

import pytest

import cellml_compile as cc
from cellml_compile.backend import cache as builds
from tests.building import output_of, start_python
from tests.cellml_text import model, ode_model, write

RUN = """
import sys, cellml_compile as cc
print(cc.compile(sys.argv[1], "sast1").simulate(1, dt=0.5)["x"][-1], *{"sympy", "lxml", "jinja2"} & set(sys.modules))
"""


def decay(rate):
    return ode_model({"x": (1, "-k * x")}, {"k": rate})


def final(stepper, **parameters):
    return -math.log(stepper.simulate(1, dt=0.5, parameters=parameters)["x"][-1])


@pytest.mark.slow
@pytest.mark.long
def test_parallel_builds_then_a_hit_then_damage(tmp_path):
    path, cache = write(tmp_path, decay(1)), tmp_path / "cache"

    def run(count=1):
        processes = [start_python("-c", RUN, path, CELLML_COMPILE_CACHE=str(cache)) for _ in range(count)]
        printed = [output_of(process).split() for process in processes]
        assert [float(words[0]) for words in printed] == pytest.approx([math.exp(-1)] * count)
        return printed[0][1:]

    run(3)
    (entry,) = cache.iterdir()
    assert run() == []
    for pattern in ("lib*", "manifest.json"):
        os.truncate(next(entry.glob(pattern)), 300)
        assert "jinja2" in run()


def test_a_changed_import_is_seen(tmp_path):
    path = write(
        tmp_path, model('<import xlink:href="part.cellml"><component name="c" component_ref="c"/></import>')
    )
    for rate in (2, 3):
        write(tmp_path, decay(rate), "part.cellml")
        assert final(cc.compile(path, "sast1")) == pytest.approx(rate)


def test_a_stepper_keeps_the_model_that_it_was_made_from(tmp_path):
    path = write(tmp_path, decay(2))
    steppers = [cc.compile(path, "sast1") for _ in range(2)]
    write(tmp_path, ode_model({"x": (1, "-2 * k * x")}, {"k": 2}))
    assert final(cc.compile(path, "sast1")) == pytest.approx(4)
    assert [final(stepper, k=5) for stepper in reversed(steppers)] == pytest.approx([5, 5])


def test_every_kind_of_entry_is_listed_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setenv("CELLML_COMPILE_CACHE", str(tmp_path))
    entry = builds.store(builds.cache_key("a search"), lambda folder: write(folder, "{}", "choice.json"))
    write(tmp_path, "mine", f"{'b' * 32}/notes.txt")
    assert builds.entries() == [entry]
