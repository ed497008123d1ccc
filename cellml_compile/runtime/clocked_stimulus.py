"""Reads a stimulus that states time, as resets do, by running the model."""

from __future__ import annotations

import math

import numpy as np

from cellml_compile.runtime.adaptive import AdaptiveEngine
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.engine import StepControl
from cellml_compile.runtime.fixed import FixedEngine
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.protocols import Pacing
from cellml_compile.runtime.recording import Recording
from cellml_compile.runtime.schedules import Plan

_SAMPLE_MS, _SAMPLES, _SPANS = 0.01, 20_000, 100


def _run(library: Library, parameters: Array, state: Array, times: Array) -> tuple[Array, Array]:
    """The states and the stimulus at even times, from a state at the first."""
    adaptive, duration = library.manifest.adaptive, float(times[-1] - times[0])
    kind = AdaptiveEngine if adaptive else FixedEngine
    engine = kind(library, None, 1, float(times[0]), Plan(None, library), "off")
    engine.use(library, dict(zip(library.defaults, parameters[0][:, None])))
    engine.storage.set_states(state)
    recording = engine.record(Recording(times, len(state)))
    control = StepControl(math.inf, 1e-7, 1e-9) if adaptive else StepControl(duration / (len(times) - 1))
    engine.advance(duration, control)
    engine.finish(recording)
    (states,) = recording.states
    states[-1] = engine.storage.get_cell(0)
    return states, library.evaluate(library.points(times, states, parameters), library.stimulus_outputs[:1])[
        0
    ]


def _edge(library: Library, parameters: Array, state: Array, before: float, after: float) -> float:
    """When the stimulus comes or goes, between two times."""
    for _ in range(3):
        times = np.linspace(before, after, 401)
        states, values = _run(library, parameters, state, times)
        on = values != 0
        at = int(np.argmax(on != on[0])) or len(times) - 1
        state, before, after = states[max(at - 2, 0)], times[max(at - 2, 0)], times[at] + times[1] - times[0]
    digits = 6 + math.ceil(math.log10(library.manifest.ms_per_time_unit))
    return round(float(times[at]), digits)


def clocked_pacing(library: Library, parameters: Array) -> Pacing | None:
    """From the first two pulses of a run from the file's initial state. None unless they are square."""
    sample = _SAMPLE_MS / library.manifest.ms_per_time_unit
    state = library.initial_states(parameters)[0].copy()
    edges: list[float] = []
    levels: list[float] = []
    # Spans meet between round times, which are where resets fall.
    times = np.zeros(1)
    for span in range(_SPANS):
        times = np.linspace(times[-1], (span + 1) * (_SAMPLES + 1 / math.pi) * sample, _SAMPLES + 1)
        states, values = _run(library, parameters, state, times)
        state, on = states[-1], values != 0
        edges += [0.0] if span == 0 and on[0] else []
        for at in np.flatnonzero(np.diff(on))[: 3 - len(edges)]:
            back = max(at - 1, 0)
            edges.append(_edge(library, parameters, states[back], times[back], times[at + 1] + sample / 2))
        within = on & (times < edges[1] - sample if edges[1:] else True)
        levels += values[within & (times > edges[0] + sample)].tolist() if edges else []
        if len(edges) == 3:
            break
    if len(edges) < 2 or not levels or np.ptp(levels) > 1e-9 * abs(levels[0]):
        return None
    period = float(f"{edges[2] - edges[0]:.11g}") if edges[2:] else math.inf
    return Pacing(period, edges[0], float(f"{edges[1] - edges[0]:.11g}"), levels[0])
