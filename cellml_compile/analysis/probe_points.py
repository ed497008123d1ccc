"""Plausible states of a model, at which the signs and sizes of its rates are probed."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from cellml_compile.analysis.equations import Equations
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import Node
from cellml_compile.expr.symbols import STIMULUS, SWITCH_TIME, TIME

_COUNT = 33


class ProbePoints:
    """The initial state first, then the range of voltage, with the other states scattered around theirs."""

    def __init__(self, equations: Equations) -> None:
        start = equations.starting_point()
        scatter = np.random.RandomState(0).uniform(0.5, 1.0, (len(equations.rates), _COUNT))
        scatter[:, 0] = 1.0
        self._point: dict[Node, float | NDArray[np.float64]] = {**start, STIMULUS: 0.0}
        self._point |= {state: start[state] * row for state, row in zip(equations.rates, scatter)}
        # A parameter that is zero by default, such as a drug's dose, hides whatever it multiplies.
        unset = np.append(0.0, np.ones(_COUNT - 1))
        self._point |= {parameter: unset for parameter in equations.parameters if start[parameter] == 0}
        self._point[TIME] = self._point[SWITCH_TIME] = np.linspace(0, 1, _COUNT, dtype=np.float64)
        potential = equations.voltage if equations.model.knows_scale else None
        if potential is not None and (state := potential.args[0]) in equations.rates:
            sweep = np.linspace(-90.3, 50.3, _COUNT - 1) / equations.mv_per_unit
            self._point[state] = np.concatenate([[start[state]], sweep])

    def __call__(self, nodes: Iterable[Node]) -> NDArray[np.float64]:
        """A row per node, a column per sample."""
        rows = [np.broadcast_to(value, _COUNT) for value in evaluate(nodes, self._point)]
        return np.array(rows, dtype=float).reshape(len(rows), _COUNT)
