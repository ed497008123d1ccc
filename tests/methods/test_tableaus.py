"""The coefficients of the Rosenbrock methods, against the conditions of order, and the solve that they call."""

import math
from functools import cache

import numpy as np
import pytest

from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import const, symbol
from cellml_compile.expr.sparse import SparseLU
from cellml_compile.methods.common.tableaus import RODAS4, RODAS5

each_tableau = pytest.mark.parametrize("tableau", [RODAS4, RODAS5], ids=["rodas4", "rodas5"])


@cache
def trees(size):
    """Each is the tuple of its branches."""
    grafts = (
        tuple(sorted((branch, *rest)))
        for part in range(1, size)
        for branch in trees(part)
        for rest in trees(size - part)
    )
    return sorted(set(grafts)) or [()]


def size(tree):
    return 1 + sum(map(size, tree))


def density(tree):
    return size(tree) * math.prod(map(density, tree))


def padded(tableau, rows):
    return np.array([[*row, *[0] * (len(tableau["alpha"]) - len(row))] for row in rows])


def stages(tableau, tree):
    """A tree's coefficient in the series of each k. In that of the exact solution, it is one over its density."""
    a, c = padded(tableau, tableau["a"]), padded(tableau, tableau["c"])
    right = math.prod((a @ stages(tableau, branch) for branch in tree), start=np.ones(len(a)))
    right += stages(tableau, tree[0]) if len(tree) == 1 else 0
    return np.linalg.solve(np.eye(len(a)) / tableau["gamma"] - c, right)


def misses(tableau, weights, order, share=1):
    return [abs(weights @ stages(tableau, tree) * density(tree) - share**order) for tree in trees(order)]


@each_tableau
def test_a_step_and_its_estimate_have_their_orders_and_no_more(tableau):
    for last, order in (1, tableau["order"]), (0, tableau["order"] - 1):
        weights = np.array([*tableau["a"][-1], last])
        assert max(max(misses(tableau, weights, n)) for n in range(1, order + 1)) < 1e-12
        assert max(misses(tableau, weights, order + 1)) > 1e-2


@each_tableau
@pytest.mark.parametrize("s", [0.1, 0.4, 0.6, 0.9])
def test_the_dense_output_has_one_order_less(tableau, s):
    further = sum(s**n * row for n, row in enumerate(padded(tableau, tableau["dense"])))
    weights = s * (np.array([*tableau["a"][-1], 1]) + (1 - s) * further)
    assert max(max(misses(tableau, weights, n, s)) for n in range(1, tableau["order"])) < 1e-12


@each_tableau
def test_time_is_treated_as_a_state_would_be(tableau):
    assert stages(tableau, ()) == pytest.approx(tableau["d"], abs=1e-12)
    assert padded(tableau, tableau["a"]) @ tableau["d"] == pytest.approx(tableau["alpha"], abs=1e-12)


def test_a_solve_in_strands_solves():
    random, count = np.random.default_rng(0), 24
    matrix = random.normal(size=(count, count)) * (random.random((count, count)) < 0.1)
    matrix[3], matrix[:, 3] = random.normal(size=(2, count))
    matrix += 8 * np.eye(count)
    factors = SparseLU(count, {(i, j): const(x) for (i, j), x in np.ndenumerate(matrix) if x})
    right = {symbol(f"b{i}"): x for i, x in enumerate(random.normal(size=count))}
    found = evaluate(factors.solve_in_strands(list(right), factors.entries), right)
    assert matrix @ found == pytest.approx(list(right.values()), abs=1e-13)
