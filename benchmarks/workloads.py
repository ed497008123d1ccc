"""The work that is timed: cells spread over the beat, and our steppers on them."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import cellml_compile as cc
from benchmarks.models import model_path
from benchmarks.needs import Wrong
from benchmarks.peers import TOLERANCE, Peer, gotranx_step
from benchmarks.references import Reference, relative_l2
from benchmarks.timing import Timer
from cellml_compile.runtime.stepper import unaudited

TITLES = {
    "luo-rudy": "Luo–Rudy 1991",
    "ten-tusscher": "ten Tusscher 2006",
    "ohara-rudy": "O'Hara–Rudy 2011",
    "iyer": "Iyer 2004",
    "bondarenko": "Bondarenko 2004",
    "winslow": "Winslow 1999",
}
GRL1_MODELS = ("luo-rudy", "ten-tusscher", "ohara-rudy", "iyer")
MARKOV_MODELS = ("bondarenko", "winslow", "iyer")
QUIET = (20.0, 70.0)
"""No model's stimulus fires between these times, in ms."""
CELLS = 4096


def build(name: str, method: str, **settings: Any) -> cc.Stepper:
    """Its runs check their ranges but not their step's error, for work beside a rival that has no such check."""
    return unaudited(cc.compile(model_path(name), method, **settings))


def grl1_step(name: str) -> float:
    """0.01 ms, or less where the method needs it to be within `TOLERANCE`."""
    return min(0.01, gotranx_step(name, "grl"))


def euler_step(name: str) -> float:
    """Clear of the edge of stability, where the peer's largest step lies. Its cost does not depend on it."""
    return 0.75 * gotranx_step(name, "euler")


@cache
def _phases(name: str) -> dict[str, np.ndarray]:
    trace = build(name, "sast1+uni").simulate(1000, 0.005, sample=1000 / CELLS)
    order = np.random.default_rng(0).permutation(CELLS)
    return {state: trace[state][order] for state in Reference.of(name).fields["states"]}


def phases(name: str, states: list[str], count: int) -> np.ndarray:
    """A row per cell, from evenly spaced moments of the first second, shuffled. They repeat after `CELLS`."""
    return np.resize(np.column_stack([_phases(name)[state] for state in states]), (count, len(states)))


def error(name: str, stepper: cc.Stepper, dt: float) -> float:
    """The relative L2 error of the voltage; infinite if the run fails or leaves a range."""
    reference = Reference.of(name)
    with warnings.catch_warnings():
        warnings.simplefilter("error", cc.AccuracyWarning)
        try:
            return relative_l2(reference.run(stepper, dt), reference.voltage)
        except (cc.SimulationError, cc.AccuracyWarning):
            return math.inf


def checked_error(name: str, stepper: cc.Stepper, dt: float) -> float:
    if not (found := error(name, stepper, dt)) <= TOLERANCE:
        raise Wrong(f"{stepper} is {found:.2g} off the reference at {dt:g} ms")
    return found


def require_upstroke(name: str, stepper: cc.Stepper, dt: float, like: cc.Stepper | None = None) -> None:
    """Where a beat takes too long: meet the reference, or another stepper, up to 10 ms after the upstroke."""
    reference = Reference.of(name)
    samples = int(np.argmax(reference.voltage > 0)) + 100
    duration = samples * reference.fields["trace"]["sample_ms"]
    expected = reference.run(like, dt, duration) if like else reference.voltage[: samples + 1]
    if not (found := relative_l2(reference.run(stepper, dt, duration), expected)) < 1e-3:
        raise Wrong(f"{stepper} is {found:.2g} off {like or 'the reference'} at {dt:g} ms")


def require_agreement(name: str, stepper: cc.Stepper, dt: float, steps: int) -> None:
    """The vector code is what is timed, and the single cell's is what meets the reference: tie them."""
    stepper, states = unaudited(stepper), phases(name, stepper.state_names, 16)
    cells = stepper.cells(len(states), state=states, threads=1, start=QUIET[0])
    cells.advance(steps * dt, dt)
    alone = [stepper.simulate(steps * dt, dt, state=y, start=QUIET[0]).voltage[-1] for y in states]
    if not (worst := np.max(np.abs(cells.voltage - alone))) < 0.01:
        raise Wrong(f"{stepper}: cells and simulate differ by {worst:.2g} mV")


def population(
    name: str,
    stepper: cc.Stepper,
    dt: float,
    *,
    count: int = CELLS,
    steps: int = 120,
    calls: int = 1,
    threads: int = 1,
    clock: Callable[[], float] = time.process_time,
) -> Timer:
    """Nanoseconds per cell and step, over `calls` calls of `steps` steps each."""
    require_agreement(name, stepper, dt, steps)
    cells = None

    def timer() -> float:
        nonlocal cells
        if cells is None or cells.time + calls * steps * dt > QUIET[1]:
            states = phases(name, stepper.state_names, count)
            cells = stepper.cells(count, state=states, threads=threads, start=QUIET[0])
            cells.advance(steps * dt, dt)  # Fills the tables and starts the threads.
        began = clock()
        for _ in range(calls):
            cells.advance(steps * dt, dt)
        return (clock() - began) * 1e9 / (count * steps * calls)

    return timer


def single_cells(name: str, stepper: cc.Stepper, dt: float, steps: int = 2000) -> Timer:
    """Nanoseconds per step of `simulate`, without the cost of starting a run."""
    states = phases(name, stepper.state_names, 32)

    def seconds(count: int) -> float:
        began = time.process_time()
        for state in states:
            stepper.simulate(count * dt, dt, sample=count * dt, state=state, start=QUIET[0])
        return time.process_time() - began

    seconds(1)
    return lambda: (seconds(1 + steps) - seconds(1)) * 1e9 / (steps * len(states))


def peer_population(peer: Peer, dt: float, count: int = 128, steps: int = 400) -> Timer:
    """Nanoseconds per cell and step."""
    if not peer.error(dt) <= TOLERANCE:
        raise Wrong(f"{peer.label} is off the reference of {peer.name} at {dt:g} ms")
    states = phases(peer.name, peer.states, count)
    return lambda: 1e9 * peer.seconds_per_step(states, QUIET[0], dt, steps)
