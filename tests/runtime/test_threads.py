"""The helpers that wait in C for the next job."""

import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from cellml_compile.runtime.threads import crew
from tests.building import build, output_of, start_python
from tests.c_interface.building import CELL

ENDINGS = """
import _thread, atexit, os, pickle, sys, threading, warnings
import numpy as np
warnings.simplefilter("ignore")
stepper = pickle.load(open(sys.argv[1], "rb"))
def run(threads, calls=20, timer=None):
    cells = stepper.cells(4000, parameters={"g": np.linspace(1, 2, 4000)}, threads=threads, checks="off")
    try:
        timer and timer.start()
        for _ in range(calls):
            cells.advance(0.01)
    except KeyboardInterrupt:
        assert (cells.state[-1] == run(1, round(cells.time / 0.01))[-1]).all()
        print("interrupted")
    return cells.state
expected = run(1)
run(3, 10**6, threading.Timer(0.03, _thread.interrupt_main))
run(3)
if not (child := os.fork()):
    os._exit(int((run(3) != expected).any()))
print("forked", os.waitpid(child, 0)[1])
atexit.register(lambda: print("at exit", (run(3) == expected).all()))
run(3)
"""


@pytest.fixture
def stepper():
    return build(CELL, "sast1+uni", expose=("g", "leak", "twice"))


def run(stepper, threads):
    cells = stepper.cells(4000, parameters={"g": np.linspace(1, 2, 4000)}, threads=threads, checks="off")
    for _ in range(50):
        cells.advance(0.01)
    return cells.state


def test_several_callers_each_get_what_one_thread_gives(stepper):
    with ThreadPoolExecutor(3) as pool:
        one, *others = pool.map(run, [stepper] * 4, [1, 2, 3, 5])
    assert all((each == one).all() for each in others)


def test_helpers_come_and_then_leave(stepper):
    run(stepper, 3)
    assert crew()._sent
    deadline = time.monotonic() + 60
    while crew().present:
        assert time.monotonic() < deadline
        time.sleep(0.002)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_an_interrupt_a_fork_and_the_interpreters_end(stepper, tmp_path):
    (tmp_path / "stepper").write_bytes(pickle.dumps(stepper))
    printed = output_of(start_python("-c", ENDINGS, tmp_path / "stepper"))
    assert printed.splitlines() == ["interrupted", "forked 0", "at exit True"]
