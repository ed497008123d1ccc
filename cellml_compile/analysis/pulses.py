"""Tells the pulses in a model's stimulus from what they ride on: a holding current, a ramp or a step."""

from __future__ import annotations

import math
from collections.abc import Container
from typing import Any

import numpy as np

from cellml_compile.expr.derive import derivative
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.functions import COMPARISONS, STEPWISE
from cellml_compile.expr.node import FALSE, ONE, TRUE, ZERO, Node, const, symbol
from cellml_compile.expr.ops import total
from cellml_compile.expr.walk import Rewriter, dependents, postorder, substitute, symbol_names
from cellml_compile.model.drive import Drive
from cellml_compile.model.graphs import reachable
from cellml_compile.model.model import Model

_SPANS_MS, _FAR_MS = (1e4, 1e7, 1e10), 1e12
_SAMPLES, _MOST_PHASES = 200, 16
_REPEATING = frozenset(("floor", "ceil", "trunc", "rem"))
_SOFT_EDGES = frozenset(("exp", "tanh", "cosh", "atan"))


def terms(node: Node, varying: Container[Node]) -> list[Node]:
    """What a node is the sum of, with each factor that does not vary taken into the terms."""
    found: list[Node] = []
    pending = [(node, ONE)]
    while pending:
        node, factor = pending.pop()
        a, b = (node.args[0], node.args[-1]) if node.args else (node, node)
        if node not in varying or len(found) > 500:
            found.append(factor * node)
        elif node.op in ("add", "sub"):
            pending += [(b, factor if node.op == "add" else -factor), (a, factor)]
        elif node.op == "neg":
            pending.append((a, -factor))
        elif node.op in ("mul", "div") and b not in varying:
            pending.append((a, factor * b if node.op == "mul" else factor / b))
        elif node.op == "mul" and a not in varying:
            pending.append((b, factor * a))
        else:
            found.append(factor * node)
    return found


class Pulses:
    """Reads expressions over time, states and constants. Constants stay symbols, since a run may set them."""

    def __init__(self, model: Model, drive: Drive) -> None:
        self.model, self.drive = model, drive
        self.time = symbol(model.time or "$time")
        self.sources = [self.time, *map(symbol, drive.clocks)]
        self._values: dict[Node, Any] = {}

    def written_out(self, node: Node, keeping: str | None = None) -> Node:
        """With the equation of every variable that changes, except one."""
        drive, inline = self.drive, Rewriter()
        used = reachable(symbol_names([node]), drive.uses)
        after = {keeping}
        for name, equation in self.model.equations.items():
            if name in used and name != keeping:
                if not after.isdisjoint(drive.uses[name]):
                    after.add(name)
                if name in after or name in drive.timed or name in drive.stateful:
                    inline.images[symbol(name)] = inline(equation)
        return inline(node)

    def constants(self, node: Node) -> dict[Node, Any]:
        """The file's value of each constant under a node."""
        drive, used = self.drive, reachable(symbol_names([node]), self.drive.uses)
        for name, equation in self.model.equations.items():
            is_constant = name not in drive.timed and name not in drive.stateful
            if name in used and is_constant and symbol(name) not in self._values:
                known = {symbol(other): self._values[symbol(other)] for other in drive.uses[name]}
                (self._values[symbol(name)],) = evaluate([equation], known)
        return {key: self._values[key] for key in postorder([node]) if key in self._values}

    def follows_state(self, node: Node) -> bool:
        return not self.drive.stateful.isdisjoint(symbol_names([node]))

    def _timed(self, node: Node) -> list[Node]:
        timed = dependents([node], self.sources)
        return [each for each in postorder([node]) if each in timed]

    def _repeats(self, node: Node) -> bool:
        timed = self._timed(node)
        ops, reset = {each.op for each in timed}, {symbol(each.variable) for each in self.model.resets}
        waves = ops & {"sin", "cos"} and ops & (COMPARISONS | {"exp", "max", "min", "pow"})
        return bool(ops & _REPEATING or waves or reset.intersection(timed))

    def is_pulsed(self, node: Node) -> bool:
        """Whether it comes and goes, unlike a step, a ramp or a wave."""
        if self._repeats(node):
            return True
        edges = 0
        for each in self._timed(node):
            if each.op in _SOFT_EDGES:
                edges += 1 + bool(self._timed(derivative(each.args[0], self.time)))
            edges += each.op in COMPARISONS or each.op in ("abs", "min", "max")
        if edges < 2:
            return False
        far = np.array([-_FAR_MS, _FAR_MS]) / self.model.ms_per_time_unit
        early, late = np.broadcast_to(evaluate([node], self._at(node, far))[0], 2)
        return not abs(early - late) > 1e-9 * min(abs(early), abs(late))

    def _at(self, node: Node, times: Any) -> dict[Node, Any]:
        """The symbols' values at some times. A clock runs on from its start, with no reset."""
        point = self.constants(node) | {self.time: times}
        for name in self.drive.clocks:
            start, rate = self.model.initial[name], self.model.rates[name]
            rate = ZERO if self.drive.timed.intersection(self.drive.rates[name]) else rate
            y, slope = evaluate([start, rate], self.constants(start) | self.constants(rate))
            point[symbol(name)] = y + slope * times
        return point

    def split(self, own: Node) -> tuple[Node, Node]:
        """The pulses, and the rest."""
        if self.follows_state(own):
            return own, ZERO
        if not (timed := set(self._timed(own))):
            return ZERO, own
        parts = terms(own, timed)
        main = [part for part in parts if self.is_pulsed(part)]
        main = main or [part for part in parts if any(each.op in STEPWISE for each in self._timed(part))]
        beside = [part for part in parts if main and part not in set(main) and self._timed(part)]
        own = total(part for part in parts if part not in set(beside)) if beside else own
        level = self._between_pulses(own)
        return own - level, total([level, *beside])

    def _phases(self, own: Node) -> list[tuple[dict[Node, Any], float]]:
        """A moment for each way that the conditions stand, with its share of the time.

        The start comes first, and then the commonest phase of the first seconds.
        """
        spread = np.arange(_SAMPLES) * (math.sqrt(5) - 1) / 2 % 1 + 1e-13
        times = np.outer(_SPANS_MS, spread).ravel() / self.model.ms_per_time_unit
        *truths, values = np.broadcast_arrays(
            times, *evaluate([*self._tests(own), own], self._at(own, times))
        )[1:]
        groups: dict[tuple[bool, ...], list[int]] = {}
        for at in np.argsort(values).tolist():
            groups.setdefault(tuple(bool(truth[at]) for truth in truths), []).append(at)
        ranked = sorted(groups.values(), key=lambda group: -sum(at < _SAMPLES for at in group))[:_MOST_PHASES]
        phases = [(self._at(own, times[0]), 0.0)]
        phases += [
            (self._at(own, times[group[len(group) // 2]]), len(group) / len(times)) for group in ranked
        ]
        for reset in self.model.resets:
            if reset.variable in self.drive.clocks and not self._timed(
                value := self.written_out(reset.value)
            ):
                (given,) = evaluate([value], self.constants(value))
                phases.append((phases[0][0] | {symbol(reset.variable): given}, 0.0))
        return phases

    def _tests(self, node: Node) -> list[Node]:
        return [each for each in self._timed(node) if each.op in COMPARISONS]

    def _between_pulses(self, own: Node) -> Node:
        moments, shares = zip(*self._phases(own))
        levels = [self._level(own, moment) for moment in moments]
        sizes = [abs(float(evaluate([own], moment)[0])) for moment in moments]
        # A pulse may be too short to be sampled, but it is one condition away from the commonest phase.
        repeating = [test for test in self._tests(own) if self._repeats(test)]
        flips = [{test: not truth} for test, truth in zip(repeating, evaluate(repeating, moments[1]))]
        nearby = [abs(float(evaluate([own], moments[1] | flip)[0])) for flip in flips]
        if nearby and min(nearby) >= sizes[1] < max(nearby):
            return levels[1]
        if any(level is ZERO for level in levels):
            return ZERO
        if shares[1] > 0.9 and self._repeats(own) and not self.drive.clocks:
            return levels[1]
        return levels[sizes.index(min(sizes))]

    def _level(self, own: Node, moment: dict[Node, Any]) -> Node:
        """What the stimulus is while its conditions stand as they do at one moment."""
        tests = self._tests(own)
        decided = {test: TRUE if truth else FALSE for test, truth in zip(tests, evaluate(tests, moment))}
        (level,) = substitute([own], decided | {y: const(moment[y]) for y in self.sources[1:]})
        if not (timed := self._timed(level)):
            return level
        is_ramp = not self._repeats(level) and not self._timed(derivative(level, self.time))
        if is_ramp and self.is_pulsed(own):
            return level
        steady = total(part for part in terms(level, set(timed)) if not self._timed(part))
        # The terms of a smooth edge, such as 1 + tanh(t), cancel before it.
        whole, part = evaluate([level, steady], moment)
        return ZERO if abs(whole) < 1e-6 * abs(part) else steady
