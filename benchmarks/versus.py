"""The sections that compare methods: ours with the peers', and with one another."""

from __future__ import annotations

from benchmarks.peers import contenders
from benchmarks.timing import Effort, Table, fastest, figure, geometric_mean, spread
from benchmarks.workloads import (
    GRL1_MODELS,
    MARKOV_MODELS,
    TITLES,
    build,
    checked_error,
    error,
    euler_step,
    grl1_step,
    peer_population,
    population,
    require_upstroke,
    single_cells,
)

PEERS = ("gotranx grl", "Myokit rl", "gotranx euler", "Myokit euler")


def grl1(effort: Effort) -> Table:
    columns = ["Ratio to the faster Rush–Larsen", "Ratio to the fastest of all"]
    table = Table(["Model", "Step, ms", "Our error", "Ours, ns", *(f"{p}, ns" for p in PEERS), *columns])
    like, overall = [], []
    for name in effort.some(GRL1_MODELS):
        stepper, dt = build(name, "grl1"), grl1_step(name)
        found = checked_error(name, stepper, dt)
        peers = {
            peer.label: peer_population(peer, min(dt, step))
            for peer, step in contenders(name).items()
            if step
        }
        costs = effort.interleave({"ours": population(name, stepper, dt, steps=400), **peers})
        like.append(costs[fastest(costs, peers.keys() & PEERS[:2])] / costs["ours"])
        overall.append(costs[fastest(costs, peers)] / costs["ours"])
        times = [figure(costs[label]) if label in costs else "unstable" for label in ("ours", *PEERS)]
        table.add(TITLES[name], f"{dt:.3g}", f"{found:.1e}", *times, spread(like[-1]), spread(overall[-1]))
    table.add("Geometric mean", *[""] * 7, spread(geometric_mean(like)), spread(geometric_mean(overall)))
    return table


def uniformization(effort: Effort) -> Table:
    table = Table(["Model", "`sast1+uni`, ns", "Its error", "`euler`, ns", "Its step, ms", "Ratio"])
    for name in effort.some(MARKOV_MODELS):
        uni, euler, dt = build(name, "sast1+uni"), build(name, "euler"), euler_step(name)
        require_upstroke(name, euler, dt)
        costs = effort.interleave({"uni": population(name, uni, 0.02), "euler": population(name, euler, dt)})
        cells = figure(costs["uni"]), f"{error(name, uni, 0.02):.1e}", figure(costs["euler"]), f"{dt:.3g}"
        table.add(TITLES[name], *cells, spread(costs["uni"] / costs["euler"]))
    return table


def time_to_accuracy(effort: Effort) -> Table:
    """Ours is what `auto` chooses, which must get calcium right too. The peers need only the potential."""
    table = Table(["Model", "Method", "Step, ms", "Error", "Time, ms", "Ratio to the best peer"])
    ratios = []
    for name in effort.some(MARKOV_MODELS):
        peers = {peer.label: (peer, dt) for peer, dt in contenders(name).items() if dt}
        timers = {label: peer_population(peer, dt, count=64) for label, (peer, dt) in peers.items()}
        found = {label: (dt, peer.error(dt)) for label, (peer, dt) in peers.items()}
        stepper = build(name, "auto")
        options = "".join(f", {key}={value}" for key, value in stepper.options.items() if key == "multiple")
        ours, dt = f"`auto`: `{stepper.method}`{options}", stepper.dt
        timers[ours] = population(name, stepper, dt, count=256, calls=2)
        found[ours] = dt, checked_error(name, stepper, dt)
        # Nanoseconds per step, times the steps in a second, in ms.
        costs = {label: ns * 1e-3 / found[label][0] for label, ns in effort.interleave(timers).items()}
        peer = fastest(costs, peers)
        ratios.append(costs[peer] / costs[ours])
        for label, (dt, off) in found.items():
            mark = "**" * (label in (peer, ours))
            cells = f"{dt:.3g}", f"{off:.1e}", figure(costs[label]), spread(costs[peer] / costs[label])
            table.add(TITLES[name], f"{mark}{label}{mark}", *cells)
    table.add("Geometric mean", "`auto`", "", "", "", spread(geometric_mean(ratios)))
    return table


def single_cell(effort: Effort) -> Table:
    table = Table(["Model", "`simulate`, ns", "A cell among many, ns", "gotranx grl, ns", "Ratio to gotranx"])
    for name in effort.some(GRL1_MODELS):
        stepper, dt = build(name, "grl1"), grl1_step(name)
        peer = next(peer for peer in contenders(name) if peer.scheme == "grl")
        costs = effort.interleave(
            {
                "one": single_cells(name, stepper, dt),
                "many": population(name, stepper, dt),
                "peer": peer_population(peer, dt, count=32, steps=2000),
            }
        )
        table.add(TITLES[name], *map(figure, costs.values()), spread(costs["peer"] / costs["one"]))
    return table
