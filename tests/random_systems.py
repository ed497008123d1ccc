"""Random stiff systems with steps, pulses, clamps, resets and thresholds, and their solutions by other means.

Each kind is one model, built once. A draw sets its constants, a unit for each state and one for time, each from
twelve decades. `KINDS[name](method, seed)` gives the worst error of any sample, as a share of its state's size.
"""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import cellml_compile as cc
from tests.building import build
from tests.cellml_text import ode_model, reset

SAMPLES = 400
TIMES = np.linspace(0, 1, SAMPLES + 1)


def decades(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


class Scaled:
    """A model that is written in numbers near 1, for a time of 1, and run in other units."""

    def __init__(self, rates, constants, equations=None, resets=()):
        self.states = list(rates)
        self.constants = (*constants.split(), "span", *(f"unit_{y}" for y in rates))
        states = {f"raw_{y}": (0, f"({rate}) * unit_{y} / span") for y, rate in rates.items()}
        known = (
            dict.fromkeys(self.constants, 1) | {"s": "t / span"} | {y: f"raw_{y} / unit_{y}" for y in rates}
        )
        extra = "".join(reset(f"raw_{y}", test, at, f"({value}) * unit_{y}") for y, test, at, value in resets)
        self.text = ode_model(states, known | (equations or {}), extra=extra)

    def run(self, method, rng, constants, start, clamps=()):
        """The states at `TIMES`. A clamp is a name, times and values."""
        span, units = decades(rng, -6, 6), dict(zip(self.states, decades(rng, -6, 6, len(self.states))))
        protocol = [
            cc.Clamp(f"raw_{name}" if name in units else name, span * times, units.get(name, 1) * values)
            for name, times, values in clamps
        ]
        trace = build(self.text, method, expose=self.constants).simulate(
            span,
            sample=span / SAMPLES,
            parameters=constants | {"span": span} | {f"unit_{y}": unit for y, unit in units.items()},
            state={f"raw_{y}": value * units[y] for y, value in zip(self.states, start)},
            protocol=protocol or None,
        )
        return np.array([trace[f"raw_{y}"] / units[y] for y in self.states]).T


def error(found, expected, sizes=0):
    return np.max(np.abs(found - expected) / (np.maximum(np.abs(expected).max(axis=0), sizes) + 1e-300))


LINEAR = Scaled(
    {f"y{i}": " + ".join([*(f"a{i}{j} * y{j}" for j in range(4)), f"b{i} * drive"]) for i in range(4)},
    " ".join([*(f"a{i}{j}" for i in range(4) for j in range(4)), "b0 b1 b2 b3 step period width height"]),
    {"u": 0, "drive": "u + (1 if s > step else 0) + (height if rem(s, period) > period - width else 0)"},
)


def linear(method, seed):
    """Four coupled states under a step, a train of pulses and clamps, against the matrix exponential."""
    rng = np.random.default_rng(seed)
    basis = np.eye(4) + rng.uniform(-0.3, 0.3, (4, 4))
    modes = np.diag(-decades(rng, 0, 7, 4))
    modes[0, 1] = rng.choice([0, 3]) * min(-modes[0, 0], -modes[1, 1])
    modes[1, 0] = -modes[0, 1]
    a = basis @ modes @ np.linalg.inv(basis)
    b, start = -a @ rng.uniform(-1, 1, 4), rng.choice([0, 1]) * rng.uniform(-1, 1, 4)
    step, period, height = rng.uniform(0, 1), rng.uniform(0.1, 0.6), rng.uniform(-5, 5)
    width = period * decades(rng, -4, -0.5)
    times, levels = np.sort([0, *rng.uniform(0, 1, 4)]), rng.uniform(-1, 1, 5) * [0, 1, 1, 1, 1]
    constants = {f"a{i}{j}": a[i, j] for i in range(4) for j in range(4)} | {f"b{i}": b[i] for i in range(4)}
    constants |= {"step": step, "period": period, "width": width, "height": height}
    clamps = seed % 2 and np.linalg.eigvals(a[:3, :3]).real.max() < 0
    held = np.array([rng.uniform(0.3, 1) if clamps else 2]), rng.uniform(-1, 1, 1)
    found = LINEAR.run(method, rng, constants, start, [("u", times, levels), ("y3", *held)])

    ends = period * np.arange(1, 11)
    edges = np.unique([*TIMES, *times, step, *ends, *(ends - width), *held[0]])
    y, path = start, {0: start}
    for low, high in pairwise(edges[edges <= 1]):
        middle = (low + high) / 2
        drive = levels[times < middle][-1] + (middle > step) + height * (middle % period > period - width)
        matrix = np.block([[a, drive * b[:, None]], [np.zeros((1, 5))]])
        if middle > held[0][0]:
            matrix[3], y = 0, [*y[:3], held[1][0]]
        y = path[high] = (expm(matrix * (high - low)) @ [*y, 1])[:4]
    return error(found, np.array([path[t] for t in TIMES]), np.abs(list(path.values())).max(axis=0))


def solved(rates, duration, start, events):
    """By LSODA, or by the slower BDF where that does not notice that the system is stiff."""
    options = {"rtol": 1e-11, "atol": 1e-14, "events": events, "dense_output": True, "max_step": 0.01}
    calls = iter(range(2000))
    try:
        run = solve_ivp(lambda _, y: (next(calls), rates(y))[1], (0, duration), start, "LSODA", **options)
    except StopIteration:
        run = solve_ivp(
            lambda _, y: rates(y), (0, duration), start, "BDF", **options | {"rtol": 1e-10, "atol": 1e-12}
        )
    assert run.success
    return run


def by_scipy(rates, start, edges, switched):
    """The states at `TIMES`, their sizes, and the times of events.

    `rates(y, sides)` is smooth while each function in `edges` keeps its side. `switched(y, index)` applies resets.
    """
    t, y, rows, sizes, events = 0.0, np.array(start, dtype=float), [], np.abs(start), []
    sides = [edge(y) > 0 for edge in edges]
    while t < 1:
        tests = [lambda _, y, edge=edge: edge(y) for edge in edges]
        for test, side in zip(tests, sides):
            test.terminal, test.direction = True, -1 if side else 1
        run = solved(partial(rates, sides=sides), 1 - t, y, tests)
        end = t + run.t[-1] if run.status else 1
        rows += [run.sol(moment - t) for moment in TIMES[len(rows) :] if moment <= end]
        t, y, sizes = end, run.y[:, -1], np.maximum(sizes, np.abs(run.y).max(axis=1))
        if run.status:
            index = next(index for index, found in enumerate(run.t_events) if len(found))
            sides[index] = not sides[index]
            events.append(t)
            if (after := switched(y, index)) is not None:
                y, sides = after, [edge(after) > 0 for edge in edges]
    return np.array(rows), sizes, np.array(events)


def error_with_events(found, expected, sizes, events):
    """An event may come 2e-6 of the run early or late, which counts for much where a state jumps or is fast."""
    clear = np.abs(TIMES[:, None] - [*events, 2]).min(axis=1) > 2e-6
    return error(found[clear], expected[clear], sizes)


FIRING = Scaled(
    {
        "v": "rate * (gain + (kick if phase > 1 - width else 0) - v - w)",
        "fast": "speed * (v * v - fast)",
        "w": "(growth if fast > edge else 0) - w",
        "phase": "pace",
    },
    "rate gain kick width speed growth edge pace low",
    resets=[("v", "v", "1", "low"), ("phase", "phase", "1", "0")],
)


def firing(method, seed):
    """A cell that fires and is reset, with a threshold on a stiff state and pulses from a clock, against scipy."""
    rng = np.random.default_rng(seed)
    ranges = {
        "rate": (2, 8),
        "gain": (2, 3),
        "growth": (0, 0.8),
        "edge": (0.3, 0.8),
        "pace": (1, 5),
        "low": (0, 0.4),
    }
    k = {name: rng.uniform(*limits) for name, limits in ranges.items()}
    k |= {"speed": decades(rng, 2, 7), "width": decades(rng, -4, -1)}
    k["kick"] = rng.uniform(0, 0.1) / k["width"]
    start = [rng.uniform(0, 0.5), 0, 0, rng.uniform(0, 0.8)]

    def rates(y, sides):
        v, fast, w, _ = y
        drive = k["gain"] + k["kick"] * sides[0]
        return [
            k["rate"] * (drive - v - w),
            k["speed"] * (v * v - fast),
            k["growth"] * sides[1] - w,
            k["pace"],
        ]

    def switched(y, index):
        return {2: np.array([k["low"], *y[1:]]), 3: np.array([*y[:3], 0])}.get(index)

    edges = [
        lambda y: y[3] - 1 + k["width"],
        lambda y: y[1] - k["edge"],
        lambda y: y[0] - 1,
        lambda y: y[3] - 1,
    ]
    return error_with_events(FIRING.run(method, rng, k, start), *by_scipy(rates, start, edges, switched))


ENZYME = Scaled(
    {
        "free": "feed * (1 if product < full else 0.1) - bind * free * (total - bound) + loose * bound",
        "bound": "bind * free * (total - bound) - (loose + turn) * bound",
        "product": "turn * bound - leak * product - spill * max(product - brim, 0)",
    },
    "feed full bind total loose turn leak spill brim",
)


def enzyme(method, seed):
    """Fast binding, with a feed that its product turns down and an overflow, against scipy."""
    rng = np.random.default_rng(seed)
    k = {"feed": rng.uniform(1, 5), "full": rng.uniform(0.1, 0.5), "brim": rng.uniform(0.2, 0.8)}
    k |= {
        "bind": decades(rng, 2, 7),
        "total": decades(rng, -2, 0),
        "leak": rng.uniform(1, 5),
        "spill": decades(rng, 0, 2),
    }
    k |= {"loose": k["bind"] * decades(rng, -1, 0), "turn": rng.uniform(1, 5) / k["total"]}
    start = [rng.choice([0, 1]), 0, 0]

    def rates(y, sides):
        free, bound, product = y
        binding, made = k["bind"] * free * (k["total"] - bound) - k["loose"] * bound, k["turn"] * bound
        lost = k["leak"] * product + k["spill"] * (product - k["brim"]) * sides[1]
        return [k["feed"] * (0.1 if sides[0] else 1) - binding, binding - made, made - lost]

    edges = [lambda y: y[2] - k["full"], lambda y: y[2] - k["brim"]]
    return error_with_events(
        ENZYME.run(method, rng, k, start), *by_scipy(rates, start, edges, lambda *_: None)
    )


TANK = Scaled(
    {"level": "inflow - drain", "out": "drain", "gauge": "speed * (level - gauge)"},
    "capacity speed",
    {"inflow": 0, "drain": "capacity if level > 0 else 0"},
)


def tank(method, seed):
    """A tank that runs empty and fills again under a clamped inflow, with a fast gauge, against a closed form."""
    rng = np.random.default_rng(seed)
    capacity, speed, first = rng.uniform(1, 5), decades(rng, 1, 8), rng.choice([0, 0.3])
    times, inflows = (
        np.sort([0, *rng.uniform(0, 1, 6)]),
        capacity * rng.uniform(0, 1.6, 7) * rng.choice([0, 1, 1], 7),
    )
    found = TANK.run(
        method, rng, {"capacity": capacity, "speed": speed}, [first, 0, 0], [("inflow", times, inflows)]
    )
    level, out, gauge, path = first, 0, 0, {0: [first, 0, 0]}
    for low, high in pairwise(np.unique([*TIMES, *times])):
        inflow = inflows[times <= low][-1]
        slope = inflow - capacity
        moving = min(high - low, level / -slope) if slope < 0 else high - low
        after = level + slope * moving
        gauge = after + (gauge - level) * np.exp(-speed * moving) + slope / speed * np.expm1(-speed * moving)
        gauge *= np.exp(-speed * (high - low - moving))
        level, out = after, out + level - after + inflow * (high - low)
        path[high] = [level, out, gauge]
    return error(found, np.array([path[t] for t in TIMES]), 0.1)


COLONY = Scaled(
    {"size": "(-death if s < cure else birth) * size * (1 - size)", "marker": "speed * (size - marker)"},
    "death birth cure speed",
)


def colony(method, seed):
    """A population that falls by up to 40 decades and recovers, each sample against its own closed form."""
    rng = np.random.default_rng(seed)
    cure, depth, first = rng.uniform(0.2, 0.7), rng.uniform(1, 90), decades(rng, -12, -0.5)
    k = {"cure": cure, "death": depth / cure, "birth": rng.uniform(0.5, 1.5) * depth / (1 - cure)}
    found = COLONY.run(method, rng, k | {"speed": decades(rng, 1, 8)}, [first, 0])
    odds = (
        first
        / (1 - first)
        * np.exp(-k["death"] * np.minimum(TIMES, cure) + k["birth"] * np.maximum(TIMES - cure, 0))
    )
    return np.abs(found[:, 0] * (1 + odds) / odds - 1).max()


KINDS = {kind.__name__: kind for kind in (linear, firing, enzyme, tank, colony)}
MOST = dict.fromkeys(KINDS, 1e-4) | {"colony": 1e-3}
"""At the default tolerances. A colony's errors add up over as many as 200 time constants."""
