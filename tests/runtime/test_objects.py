"""Steppers, traces, models and errors as Python objects: pickled, shared between processes and threads, shown."""

import copy
import math
import multiprocessing
import pickle
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.expr.node import apply
from cellml_compile.runtime.library import Library
from tests.building import CELL_UNITS, build, loaded, output_of, start_python
from tests.cellml_text import model, ode_model, write
from tests.checkout import removes_a_library

DECAY = ode_model({"x": (1, "-k * m * x")}, {"k": 1, "m": 1})
IMPORTING = model('<import xlink:href="decay.cellml"><component name="c" component_ref="c"/></import>')
CELL = ode_model({"w": (0, "1"), "V": (-80, "-0.1 * V - i_stim")}, {"i_stim": 0}, units=CELL_UNITS)
ELSEWHERE = """
import pickle, sys
stepper = pickle.load(open(sys.argv[1], "rb"))
print(stepper.simulate(1, dt=0.5, parameters={"k": 2})["x"][-1], stepper.description.target)
print(stepper.simulate(1, dt=0.5, parameters={"m": 3})["x"][-1])
"""


def copied(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.fixture
def decay():
    return build(DECAY, "sast1", expose=("k",))


@pytest.mark.parametrize("imports", [False, True])
@pytest.mark.slow
def test_a_stepper_goes_to_another_cache_folder_and_processor(imports, tmp_path):
    path = write(tmp_path, DECAY, "source/decay.cellml")
    path = write(tmp_path, IMPORTING, "source/top.cellml") if imports else path
    cc.compile(path, "sast1", expose=["k"])  # The second call finds a file without imports by its bytes.
    (tmp_path / "stepper.pickle").write_bytes(pickle.dumps(cc.compile(path, "sast1", expose=["k"])))
    shutil.rmtree(tmp_path / "source")
    there = {"CELLML_COMPILE_CACHE": str(tmp_path / "cache"), "CELLML_COMPILE_TARGET": "baseline"}
    x, target, y = output_of(start_python("-c", ELSEWHERE, "stepper.pickle", cwd=tmp_path, **there)).split()
    assert (float(x), target, float(y)) == (
        pytest.approx(math.exp(-2)),
        "baseline",
        pytest.approx(math.exp(-3)),
    )


@removes_a_library
def test_a_copy_does_not_take_another_build_that_lies_in_the_same_place(decay, tmp_path):
    variants = decay._builds
    folder = shutil.copytree(variants.base.folder, tmp_path / "build")
    packed = pickle.dumps(cc.Stepper(Library(folder), variants.rebuild))
    shutil.rmtree(folder)
    shutil.copytree(build(CELL, "sast1")._builds.base.folder, folder)
    assert pickle.loads(packed).simulate(1, dt=1)["x"][-1] == pytest.approx(math.exp(-1))


@removes_a_library
def test_a_copy_that_cannot_be_built_fails_at_first_use(decay, tmp_path, monkeypatch):
    folder = shutil.copytree(decay._builds.base.folder, tmp_path / "build")
    packed = pickle.dumps(cc.Stepper(Library(folder), decay._builds.rebuild))
    shutil.rmtree(folder)
    monkeypatch.setenv("CC", "no-such-compiler")
    stepper = pickle.loads(packed)
    with pytest.raises(cc.Error, match="no-such-compiler"):
        stepper.simulate(1, dt=1)


def test_a_pickle_from_a_later_format_is_refused(decay):
    packed = pickle.dumps(decay).replace(decay._packed, b"9" + decay._packed[1:])
    with pytest.raises(cc.Error, match="format 9"):
        pickle.loads(packed).initial_state()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("start", multiprocessing.get_all_start_methods())
def test_a_pool_of_processes(decay, start):
    decay.cells(5000, threads=2).advance(10, dt=0.01)  # Starts threads, which a fork does not inherit.
    with multiprocessing.get_context(start).Pool(1) as pool:
        traces = pool.map_async(partial(decay.simulate, dt=0.5, parameters={"k": 2}), [1, 2]).get(120)
        with pytest.raises(cc.SimulationError) as caught:
            pool.apply_async(decay.simulate, (10, 0.5), {"parameters": {"k": -1000}}).get(120)
    assert [trace["x"][-1] for trace in traces] == pytest.approx([math.exp(-2), math.exp(-4)])
    assert caught.value.variable == "c.x" and 0 <= caught.value.time < 10


def run_many(stepper):
    cells = stepper.cells(20_000, parameters={"k": np.linspace(0, 2, 20_000)}, threads=2)
    cells.advance(1, dt=0.001)
    return cells["x"], threading.active_count()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_fork_while_threads_run_has_threads_of_its_own(decay):
    expected, _ = run_many(decay)
    with ThreadPoolExecutor(1) as busy:
        running = [busy.submit(run_many, decay) for _ in range(5)]
        with multiprocessing.get_context("fork").Pool(1) as pool:
            values, threads = pool.apply_async(run_many, [decay]).get(120)
    assert threads == 2 and np.array_equal(values, expected)
    assert all(np.array_equal(run.result()[0], expected) for run in running)


def test_a_thread_may_outlive_the_main_one(decay, tmp_path):
    script = """
import pickle, threading
stepper = pickle.load(open("stepper.pickle", "rb"))
def late():
    threading.main_thread().join()
    cells = stepper.cells(20_000, threads=2)
    cells.advance(1, dt=0.001)
    print(cells["x"].max())
threading.Thread(target=late).start()
"""
    (tmp_path / "stepper.pickle").write_bytes(pickle.dumps(decay))
    assert float(output_of(start_python("-c", script, cwd=tmp_path))) == pytest.approx(math.exp(-1))


def test_threads_compile_and_share_a_stepper():
    def run(m):
        cells = stepper.cells(300, parameters={"m": m}, threads=2)
        cells.advance(1, dt=0.01 * m)
        return cells["x"][-1]

    stepper = cc.compile(loaded(DECAY), "sast1")
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(run, range(1, 13))) == pytest.approx(np.exp(-np.arange(1, 13)))


def test_a_model_of_any_depth_pickles():
    shallow = loaded(DECAY)
    rate = shallow.rates["c.x"]
    for _ in range(2 * sys.getrecursionlimit()):
        rate = apply("sin", rate)
    deep = replace(shallow, rates={"c.x": rate})
    for duplicate in (copied(deep), copy.deepcopy(deep)):
        assert duplicate == deep and duplicate.rates["c.x"] is rate


def test_a_trace_pickles_with_its_stimuli():
    trace = build(CELL, "sast1").simulate(5, protocol=cc.Pacing(2, 1, 0.5, -10))
    duplicate = copied(trace)
    assert duplicate.stimuli.tolist() == [1, 3] and duplicate.units("V") == "mV"
    assert np.array_equal(duplicate.voltage, trace.voltage) and repr(duplicate) == repr(trace)


def test_errors_pickle(decay, tmp_path):
    for fail in (
        lambda: cc.load(write(tmp_path, DECAY.replace("<ci>m</ci>", "<ci>q</ci>"))),
        lambda: decay.simulate(1, dt=1, record=["q"]),
        lambda: decay.simulate(1, dt=-1),
    ):
        with pytest.raises(cc.Error) as caught:
            fail()
        error, duplicate = caught.value, copied(caught.value)
        assert (type(duplicate), str(duplicate), vars(duplicate)) == (type(error), str(error), vars(error))


def test_cells_say_how_to_be_saved(decay):
    with pytest.raises(TypeError, match=r"cells\.state"):
        pickle.dumps(decay.cells(2))


def test_a_step_in_the_manifest_is_the_default(decay, tmp_path):
    library = decay._builds.base
    replace(library.manifest, dt=0.25).write(shutil.copytree(library.folder, tmp_path / "build"))
    stepper = cc.Stepper(Library(tmp_path / "build"), decay._builds.rebuild)
    assert stepper.dt == 0.25 and stepper.simulate(1).time.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert len(stepper.simulate(1, dt=0.5).time) == 3
    assert repr(stepper).endswith("under sast1: 1 states, dt 0.25, exposing c.k>")
    with pytest.raises(TypeError):
        stepper.options["tolerance"] = 1


def test_everything_public_has_a_docstring():
    for kind in (cc.Stepper, cc.Cells, cc.Trace):
        assert [name for name, member in vars(kind).items() if name[0] != "_" and not member.__doc__] == []


def test_a_trace_as_a_frame():
    pytest.importorskip("pandas")
    trace = build(CELL, "sast1").simulate(2, sample=1)
    frame = trace.to_pandas()
    assert list(frame) == ["c.V", "c.w"] and frame.index.tolist() == [0, 1, 2]
    assert frame.loc[2.0, "c.V"] == pytest.approx(-80 * math.exp(-0.2))
    assert frame.attrs["units"]["c.V"] == "mV" and not np.shares_memory(frame["c.V"], trace.voltage)


def test_a_missing_library_is_named(decay, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(cc.Error, match="pip install pandas"):
        decay.simulate(1, dt=1).to_pandas()


def test_a_trace_plots_itself():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    pyplot.close("all")
    trace = build(CELL, "sast1").simulate(2, sample=1)
    (axes,) = trace.plot(color="red").axes
    assert np.array_equal(axes.lines[0].get_xydata(), np.transpose([trace.time, trace.voltage]))
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.lines[0].get_color()) == (
        "time (ms)",
        "c.V\n(mV)",
        "red",
    )
    assert trace.plot("w", ax=axes) is axes.figure and len(axes.lines) == 2
    assert len(trace.plot(["V", "w"]).axes) == 2
    with pytest.raises(KeyError):
        trace.plot("q")
    assert len(pyplot.get_fignums()) == 2
    pyplot.close("all")
