"""sympy as the judge of the graph: both derive the same things, and every difference is told."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cellml_compile.analysis.chains import Chain, outflows
from cellml_compile.analysis.system import System
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.functions import FUNCTIONS
from cellml_compile.expr.node import ZERO, Node, symbol
from cellml_compile.expr.ops import select, total
from cellml_compile.expr.symbols import STIMULUS, SWITCH_TIME, TIME
from cellml_compile.expr.walk import postorder
from cellml_compile.symbolic.calculus import Calculus
from cellml_compile.symbolic.kinds import Classifier, FoundChain
from cellml_compile.symbolic.samples import COUNT, Row, SampleStates
from cellml_compile.symbolic.translation import Expr


class Verification(NamedTuple):
    compared: dict[str, int]
    """How many of each thing were compared."""
    differences: list[str]


@dataclass(frozen=True)
class _Claim:
    """That a node of the graph is an expression of sympy's, times a factor for their units."""

    sort: str
    subject: str
    node: Node
    expression: Expr
    factor: float
    beside: Row | float = 0.0
    """The size of its neighbours, beside which what rounding leaves of a zero is nothing."""


def verify(system: System) -> Verification:
    """Of a system in which no constant is left open and nothing is clamped."""
    calculus = Calculus(system.equations.model, fold_constants=True)
    judge = _Judge(system, calculus, SampleStates(calculus))
    claims = list(judge.claims())
    sorts = [claim.sort for claim in claims]
    counts = {sort: sorts.count(sort) for sort in ("rates", "diagonal", "jacobian", "generators")}
    return Verification({"kinds": len(system.verdicts), **counts}, [*judge.kinds(), *judge.values(claims)])


def _size(root: Node, point: Mapping[Node, Any]) -> Any:
    """What a node would be if no terms cancelled."""
    sizes: dict[Node, Node] = {}
    for node in postorder([root]):
        parts = [sizes.get(arg, ZERO) for arg in node.args]
        if node.op in ("add", "sub", "neg"):
            sizes[node] = total(parts)
        elif node.op in ("mul", "div"):
            sizes[node] = parts[0] * parts[1] if node.op == "mul" else parts[0] / abs(node.args[1])
        elif node.op == "select":
            sizes[node] = select(node.args[0], parts[1], parts[2])
        else:
            sizes[node] = abs(node) if node.op in FUNCTIONS or not node.args or node.op == "item" else ZERO
    return evaluate([sizes[root]], point)[0]


class _Judge:
    def __init__(self, system: System, calculus: Calculus, samples: SampleStates) -> None:
        self._system, self._calculus, self._samples = system, calculus, samples
        self._classifier = Classifier(calculus, samples)
        equations, model = system.equations, calculus.model
        self._per_time = equations.ms_per_unit / model.ms_per_time_unit
        """From a rate in the file's units to one in the system's."""
        self._scale = dict.fromkeys(model.rates, 1.0)
        if model.voltage and model.voltage in model.rates:
            self._scale[model.voltage] = model.mv_per_voltage_unit / equations.mv_per_unit
        self._found = {tuple(y.name for y in chain.states): chain for chain in self._classifier.chains}

    def kinds(self) -> Iterator[str]:
        for y, (kind, reason) in self._system.verdicts.items():
            if (found := self._classifier.kind(self._calculus.symbols[y.value])) != kind:
                yield f"{y.value} is {found} to sympy, but {kind} to the compiler: {reason}"
        sizes = {tuple(y.value for y in chain.states): chain.size for chain in self._system.chains}
        for names in dict.fromkeys([*sizes, *self._found]):
            if names not in sizes or names not in self._found:
                yield f"only {'the compiler' if names in sizes else 'sympy'} finds the chain {', '.join(names)}"
            elif (size := self._found[names].generator.rows) != sizes[names]:
                yield f"the chain of {names[0]} has {size} occupancies to sympy, but {sizes[names]} to the compiler"

    def claims(self) -> Iterator[_Claim]:
        system, calculus = self._system, self._calculus
        for y, rate in system.equations.rates.items():
            name, written = y.value, calculus.rates[calculus.symbols[y.value]]
            factor = self._scale[name] * self._per_time
            yield _Claim("rates", f"the rate of {name}", rate, written, factor)
            for x in system.equations.rates:
                node, slope = system.slope(y, x), calculus.derivative(written, calculus.symbols[x.value])
                if x is y or node is not ZERO or slope != 0:
                    subject = f"the derivative of the rate of {name} by {x.value}"
                    sort = "diagonal" if x is y else "jacobian"
                    beside = self._samples(written).size / np.abs(self._samples.point[x.value])
                    yield _Claim(sort, subject, node, slope, factor / self._scale[x.value], beside)
        for chain in system.chains:
            found = self._found.get(tuple(y.value for y in chain.states))
            if found and found.generator.rows == chain.size:
                yield from self._generator(chain, found)

    def _generator(self, chain: Chain, found: FoundChain) -> Iterator[_Claim]:
        labels, leaving = chain.labels, outflows(chain.size, chain.rates)
        entries = {**chain.rates, **{(i, i): -rate for i, rate in enumerate(leaving)}}
        for to, source in sorted({*entries, *found.generator.todok()}):
            subject = f"the generator's entry from {labels[source]} to {labels[to]}"
            node, entry = entries.get((to, source), ZERO), found.generator[to, source]
            beside = self._samples(found.generator[source, source]).size
            yield _Claim("generators", subject, node, entry, self._per_time, beside)

    def values(self, claims: list[_Claim]) -> Iterator[str]:
        equations, samples = self._system.equations, self._samples
        time = samples.point.get(equations.model.time or "", np.zeros(COUNT)) / self._per_time
        point = {**equations.starting_point(), STIMULUS: 0.0, TIME: time, SWITCH_TIME: time}
        point |= {symbol(name): samples.point[name] * scale for name, scale in self._scale.items()}
        for claim, value in zip(claims, evaluate((claim.node for claim in claims), point)):
            ours, theirs = np.broadcast_to(value / claim.factor, COUNT), samples(claim.expression)
            if theirs.differs(ours).any():  # Terms that sympy cancelled leave their rounding in the graph.
                size = np.nan_to_num(_size(claim.node, point) / claim.factor + claim.beside, posinf=0)
                theirs = theirs._replace(size=np.maximum(theirs.size, 1e-6 * size))
            if (wrong := np.flatnonzero(theirs.differs(ours))).size:
                at = wrong[0]
                yield (
                    f"{claim.subject} differs at {wrong.size} of {COUNT} points: at one it is "
                    f"{theirs.value[at]:.10g} to sympy, but {ours[at]:.10g} to the compiler"
                )
            elif not np.isfinite(theirs.value).any():
                yield f"{claim.subject} could not be judged: to sympy it has no value at any of {COUNT} points"
