"""What populations are asked for: CiPA's qNet, pacemakers' cycle lengths and steady states. And noisy recordings."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import cellml_compile as cc
from benchmarks import models
from benchmarks.models import model_path
from benchmarks.population import VARIED
from benchmarks.timing import Effort, Table, figure

QNET = "INaL.INaL + ICaL.ICaL + Ito.Ito + IKr.IKr + IKs.IKs + IK1.IK1"
PUBLISHED_QNET = 0.0697
PACEMAKERS = [
    "demir_model_1994",
    "dokos_model_1996",
    "mcallister_noble_tsien_1975_b",
    "noble_SAN_model_1989",
    "noble_model_1962",
    "noble_noble_SAN_model_1984",
    "paci_hyttinen_aaltosetala_severi_atrialVersion",
    "stewart_zhang_model_2008_ss",
    "zhang_SAN_model_2000_0D_capable",
]
IN_PHYSIOME = [
    "HumanSAN_Fabbri_Fantini_Wilders_Severi_2017",
    "demir_clark_giles_1999",
    "dokos_celler_lovell_1996",
    "garny_kohl_hunter_boyett_noble_2003",
    "kurata_hisatome_imanishi_shibamoto_2002",
    "maltsev_2009_paper",
    "stewart_aslanidi_noble_noble_boyett_zhang_2009",
]
_DURATION = 30_000


def _seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def qnet(effort: Effort) -> Table:
    stepper, pacing = cc.compile(model_path("ohara_rudy_cipa_v1_2017")), cc.Pacing(2000)
    table = Table(["Cells", "qNet, µC/µF", "At `rtol=1e-9`", "Seconds", "Times those without it"])
    run = partial(cc.population, stepper, scale=True, protocol=pacing, beats=1000, threads=1)
    integrate = {"qNet": QNET}
    exact = run({"IKr.GKr_b": [1]}, integrate=integrate, rtol=1e-9)["qNet"][0] / 1000
    for count in (1,) if effort.quick else (1, 16):
        plain = partial(run, {"IKr.GKr_b": np.linspace(1, 0.6, count)})
        asking = partial(plain, integrate=integrate)
        found = asking()["qNet"][0] / 1000
        costs = effort.interleave({"with": partial(_seconds, asking), "without": partial(_seconds, plain)})
        ratio = costs["with"] / costs["without"]
        table.add(str(count), f"{found:.5f}", f"{exact:.5f}", figure(costs["with"]), figure(ratio))
        table.require(abs(found - PUBLISHED_QNET) <= 5e-5, f"qNet is not {PUBLISHED_QNET}")
    return table


def _varied(model: cc.Model) -> list[str]:
    """Up to four numbers of the file that are named as conductances."""
    named = [name for name in model.constants if name.rpartition(".")[2].lower().startswith("g")]
    return [name for name in named if model.equations[name].op == "const" and model.equations[name].value][:4]


def _cycle_length(trace: cc.Trace) -> float:
    """The last but one, by where the potential rises through -20 mV. NaN if the cell has stopped."""
    t, v = trace.time, trace.voltage + 20
    at = np.flatnonzero((v[:-1] < 0) & (v[1:] >= 0))
    rises = t[at] - v[at] * (t[1] - t[0]) / (v[at + 1] - v[at])
    return rises[-2] - rises[-3] if len(rises) > 2 and rises[-1] > 0.8 * _DURATION else np.nan


def pacemakers(effort: Effort, checked: int) -> Table:
    warnings.simplefilter("ignore")
    table = Table(["Model", "Cells that fire", "Cycle lengths, ms", "Worst error, %"])
    for name in effort.some(PACEMAKERS + IN_PHYSIOME * ("physiome" in models.folders)):
        model = cc.load(model_path(name) if name in PACEMAKERS else models.named_path("physiome", name))
        ranges = dict.fromkeys(_varied(model), (0.8, 1.2))
        stepper, run = (
            cc.compile(model, expose=ranges),
            {"duration": _DURATION, "threads": 1, "checks": False},
        )
        found = cc.population(stepper, ranges=ranges, count=checked, scale=True, **run)
        single = partial(stepper.simulate, _DURATION, sample=0.2, rtol=1e-7, checks="off")
        cells = ({each: found[each][cell] for each in ranges} for cell in range(checked))
        exact = np.array([_cycle_length(single(parameters=values)) for values in cells])
        fires = np.isfinite(exact)
        table.require(
            (fires == (found["status"] == "ok")).all(), f"{name} has cells that are {found['status']}"
        )
        worst = np.abs(found["cycle_length"] / exact - 1)[fires].max(initial=0)
        span = f"{exact[fires].min():.0f} to {exact[fires].max():.0f}" if fires.any() else ""
        table.add(name, str(fires.sum()), span, f"{100 * worst:.2g}")
        table.require(fires.any() and worst <= 3e-3, f"no cell of {name} fires, or one is over 0.3 % off")
        print(name, found["status"], span, worst, file=sys.stderr, flush=True)
    return table


def steady(effort: Effort) -> Table:
    stepper, count = cc.compile(model_path("ohara-rudy"), expose=VARIED), 8 if effort.quick else 32
    run = partial(cc.population, stepper, ranges=dict.fromkeys(VARIED, (0.7, 1.3)), scale=True, threads=1)
    found, apd90 = {}, []
    seconds = _seconds(lambda: found.update(run(count=count, steady=True)))

    def singly() -> None:
        for cell in range(count):
            values = {name: found[name][cell] for name in VARIED}
            state = cc.steady_state(stepper, parameters=values).state
            trace = stepper.simulate(1000, parameters=values, state=state, sample=0.02)
            apd90.append(cc.biomarkers(trace)["apd90"][0])

    ratio, worst = _seconds(singly) / seconds, np.abs(found["apd90"] - apd90).max()
    table = Table(
        ["Cells", "Beats per cell", "Seconds per cell", "Times faster", "Worst difference in APD90, ms"]
    )
    table.add(
        str(count), figure(found["beats"].mean()), figure(seconds / count), figure(ratio), f"{worst:.2g}"
    )
    table.require(worst < 0.1, "a steady cell is not that of steady_state")
    return table


def noise(effort: Effort) -> Table:
    names = ["apd90", "apd50", "cycle_length", "max_upstroke"]
    table = Table(["Model", "Noise, mV", *(f"`{name}`, %" for name in names), "`rest`, mV", "Wrong `eads`"])
    random = np.random.RandomState(0)
    for model in effort.some(["ohara_rudy_2011_epi", "courtemanche_ramirez_nattel_1998", "demir_model_1994"]):
        trace = cc.compile(model_path(model)).simulate(12_000, sample=0.1)
        clean = cc.biomarkers((trace.time, trace.voltage))
        for deviation in (0.5, 2):
            found = cc.biomarkers((trace.time, trace.voltage + random.normal(0, deviation, len(trace.time))))
            apart = {name: np.abs(found[name] - clean[name])[1:-1] for name in (*names, "rest", "eads")}
            shares = [f"{100 * (apart[name] / clean[name][1:-1]).max():.2g}" for name in names]
            table.add(
                model, f"{deviation:g}", *shares, f"{apart['rest'].max():.2g}", f"{apart['eads'].sum():g}"
            )
            table.require(not apart["eads"].any(), f"noise makes an afterdepolarisation in {model}")
    return table
