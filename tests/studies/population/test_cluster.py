"""A real Dask cluster on loopback, whose workers are processes with folders and caches of their own."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from cellml_compile.errors import UsageError
from cellml_compile.resources import bundled_models
from cellml_compile.studies.population import workers
from tests.building import ROOT
from tests.studies.population.test_study import assert_equal, toy

distributed = pytest.importorskip("distributed")

JOB = {"ranges": {"g_Na": (10, 30), "Ko": (-0.2, 7)}, "count": 320, "beats": 100}


@pytest.fixture
def scheduler():
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **options) as cluster:
        yield cluster


@pytest.fixture
def start_worker(scheduler, tmp_path):
    def start(name):
        (folder := tmp_path / name).mkdir()
        words = ["-m", "distributed.cli.dask_worker", scheduler.scheduler_address, "--name", name]
        words += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard"]
        words += ["--no-nanny", "--nthreads=1", f"--local-directory={folder}"]
        own = {"CELLML_COMPILE_CACHE": str(folder / "cache"), "PYTHONPATH": str(ROOT), "TMPDIR": str(folder)}
        process = subprocess.Popen([sys.executable, *words], cwd=folder, env=os.environ | own)
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        yield start


@pytest.mark.slow
def test_a_worker_builds_an_edited_model(scheduler, start_worker):
    start_worker("alone")
    stepper = cc.compile(
        cc.load("hodgkin_huxley_1952").edit({"i_K": "i_K / (1 + dose)", "dose": 0}), expose=["dose"]
    )
    with distributed.Client(scheduler, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=120)
        found = cc.population(stepper, {"dose": [0, 0.3]}, beats=2, scheduler=client)
    assert_equal(found, cc.population(stepper, {"dose": [0, 0.3]}, beats=2))
    assert found["apd90"][1] > 1.05 * found["apd90"][0]


@pytest.mark.slow
@pytest.mark.long
def test_a_worker_is_killed_midway(scheduler, start_worker, tmp_path, monkeypatch):
    processes = {name: start_worker(name) for name in ("doomed", "spared")}
    home = tmp_path / "client"
    home.mkdir()
    monkeypatch.setenv("CELLML_COMPILE_CACHE", str(home / "cache"))
    stepper = cc.compile(shutil.copy(bundled_models()["luo_rudy_1991"], home), expose=JOB["ranges"])
    expected = cc.population(stepper, **JOB)
    assert {"ok", "diverged"} <= set(expected["status"])
    shutil.rmtree(home)  # Neither the model nor its library can be read by a worker.
    lost = []

    def kill_a_busy_worker(share):
        if share > 0.1 and not lost:
            busy = {w.name: len(w.processing) for w in list(scheduler.scheduler.workers.values())}
            lost.append(busy[name := max(busy, key=busy.get)])
            processes[name].kill()

    with distributed.Client(scheduler, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        found = cc.population(stepper, scheduler=client, progress=kill_a_busy_worker, **JOB)
        assert len(client.nthreads()) == 1
    assert lost[0] > 0
    assert_equal(found, expected)
    assert sum(process.poll() == -signal.SIGKILL for process in processes.values()) == 1
    assert all(
        any((tmp_path / name / "cache").iterdir()) for name, p in processes.items() if p.poll() is None
    )


@pytest.mark.slow
def test_the_command_writes_the_same_file(scheduler, start_worker, tmp_path, monkeypatch):
    start_worker("only")
    monkeypatch.chdir(tmp_path)
    words = [
        "population",
        "hodgkin_huxley_1952",
        "--vary=g_Na=80:160",
        "--count=20",
        "--pace=30",
        "--beats=3",
    ]
    assert main([*words, "-o", "here.csv"]) == 0
    assert main([*words, "-o", "there.csv", "--scheduler", scheduler.scheduler_address]) == 0
    assert (tmp_path / "there.csv").read_bytes() == (tmp_path / "here.csv").read_bytes()


def test_a_scheduler_that_goes_ends_the_run(scheduler):
    began = time.monotonic()

    def close(_):
        scheduler.close()
        assert time.monotonic() - began < 120, "the run hangs"

    with pytest.raises(cc.Error, match="has gone"):
        cc.population(toy(), {"tau": [5, 6]}, scheduler=scheduler.scheduler_address, progress=close)


def test_ctrl_c_leaves_the_cluster_idle(scheduler, start_worker):
    start_worker("only")

    def executing():
        return client.run(lambda dask_worker: dask_worker.state.executing_count).popitem()[1]

    def interrupt(_):
        if any("run_remotely" in str(key) for keys in client.processing().values() for key in keys):
            raise KeyboardInterrupt

    with distributed.Client(scheduler, set_as_default=False) as client:
        others = client.submit(abs, -1)
        job = {"ranges": {"tau": (5, 9)}, "count": 64, "beats": 10**7, "protocol": cc.Pacing(200)}
        with pytest.raises(KeyboardInterrupt) as kept:  # Its traceback keeps the futures, as a notebook does.
            cc.population(toy(), scheduler=client, progress=interrupt, rtol=1e-9, **job)
        deadline = time.monotonic() + 120
        while len(scheduler.scheduler.tasks) > 1 or executing():
            assert time.monotonic() < deadline, "the cells are still being computed"
            time.sleep(0.1)
        assert kept.traceback and others.result() == 1


def test_an_address_where_nothing_listens(monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(cc.Error, match="no Dask scheduler answers"):
            cc.population(toy(), {"tau": [5]}, scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")


def test_without_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(cc.Error, match=r"needs Dask.*pip install"):
        cc.population(toy(), {"tau": [5]}, scheduler="anywhere")


@pytest.mark.parametrize("address", ["foo://x", "tcp://127.0.0.1:port", "tcp://127.0.0.1", " ", 8786])
def test_what_is_no_address(address):
    with pytest.raises(UsageError, match="address"):
        cc.population(toy(), {"tau": [5]}, scheduler=address)


@pytest.mark.slow
def test_integrals_traces_clamps_and_durations_travel_to_a_worker(scheduler, start_worker):
    start_worker("only")
    job = {"parameters": {"tau": [5, 10, 20]}, "state": {"x": 2}, "integrate": {"q": "V + c"}, "points": 9}
    job |= {"keep": ["state", "trace"], "protocol": cc.Clamp("c", [0], [[1, 2, 3]])}
    for how in ({"duration": 900}, {"steady": True}):
        found = cc.population(toy(), scheduler=scheduler.scheduler_address, **job, **how)
        assert set(found["status"]) == {"ok"} and found["state"][:, 2].tolist() == [1, 2, 3]
        assert_equal(found, cc.population(toy(), **job, **how))
