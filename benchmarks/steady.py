"""Counts the beats to steady state, with and without acceleration, and compares the cycles that they reach.

It fails if the two differ.
"""

from __future__ import annotations

import sys
import time
import warnings

import numpy as np

import cellml_compile as cc
from benchmarks.models import model_path
from benchmarks.timing import Effort, Table

CASES = [
    "ohara-rudy:1000",
    "ohara-rudy:500",
    "ohara-rudy:250",
    "ten-tusscher:1000",
    "iyer:1000",
    "grandi_pasqualini_bers_2010_ss:500",
    "fox_mcharg_gilmour_2002:180",
]


def beats(effort: Effort, max_beats: int) -> Table:
    warnings.filterwarnings("ignore", ".*did not reach a steady state")
    head = ["Model", "Pacing, ms", "Period", "Plain beats", "Accelerated", "Ratio", "Seconds"]
    table = Table([*head, "APD90 apart, ms", "States apart"])
    for case in effort.some(CASES):
        name, _, interval = case.partition(":")
        stepper, pacing = cc.compile(model_path(name)), cc.Pacing(float(interval), start=10)
        results, seconds, durations, cycles = [], [], [], []
        for accelerate in (False, True):
            began = time.process_time()
            steady = cc.steady_state(stepper, pacing, accelerate=accelerate, max_beats=max_beats)
            seconds.append(time.process_time() - began)
            length = pacing.period * (steady.period or 1)
            run = {"state": steady.state, "protocol": pacing, "rtol": 1e-8}
            durations.append(
                np.nanmax(cc.biomarkers(stepper.simulate(length + 10, sample=0.01, **run))["apd90"])
            )
            ends = stepper.simulate(length, sample=pacing.period, **run)
            cycles.append(np.array([ends[state] for state in stepper.state_names]).T)
            results.append(steady)
        plain, fast = results
        apart = (np.linalg.norm(cycles[0] - fast.state, axis=1) / np.linalg.norm(fast.state)).min()
        late = abs(durations[0] - durations[1])
        agree = not plain.settled or (plain.period == fast.period and apart < 1e-3 and late < 0.1)
        counts = [f"{each.beats}{'' if each.settled else ', unsettled'}" for each in results]
        costs = f"{plain.beats / fast.beats:.1f}", f"{seconds[0]:.1f}, {seconds[1]:.2f}"
        table.add(name, interval, str(fast.period), *counts, *costs, f"{late:.4f}", f"{apart:.0e}")
        table.require(agree, f"the two cycles of {name} at {interval} ms differ")
        print(*table.rows[-1], sep=" | ", file=sys.stderr, flush=True)
    return table
