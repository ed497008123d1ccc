"""Graphs become statements that hold no C, and dialects print them."""

import math

import pytest

from cellml_compile.backend import statements as s
from cellml_compile.backend.dialect import Dialect, PlainDialect
from cellml_compile.backend.sequence import Sequencer
from cellml_compile.backend.stepping import with_prefetches
from cellml_compile.expr.blocks import branch, repeat
from cellml_compile.expr.node import apply, symbol

X = symbol("c.x")


def statements_of(node, names=None):
    sequencer = Sequencer(names or {}, {"c.x": "mV"}, {})
    return sequencer.statements(s.stores("out", [node], ["the result"]), s.slots("y", [X]), Dialect())


def test_one_list_prints_in_each_dialect():
    size = abs(X)
    body = statements_of(apply("select", size < 2, size, 3), {size: "c.size"})
    assert Dialect(single=True).body(body).splitlines() == [
        "    const real c__x = y[0]; /* mV */",
        "    const real c__size = cc_abs(c__x);",
        "    out[0] = cc_select(c__size < 2.0f, c__size, splat(3.0f)); /* the result */",
    ]
    assert PlainDialect().body(body).splitlines() == [
        "    const double c__x = y[0]; /* mV */",
        "    const double c__size = fabs(c__x);",
        "    out[0] = CC_PLAIN_SELECT(c__size < 2.0, c__size, 3.0); /* the result */",
    ]


def value_of(expression, memory):
    match expression:
        case s.Literal(value):
            return value
        case s.Local(name):
            return memory[name]
        case s.Element(array, at):
            return memory[array.name][at]
    a, b = (value_of(expression.args[at], memory) for at in (0, -1))
    return {"add": a + b, "sub": a - b, "mul": a * b, "div": b and a / b, "lt": a < b, "abs": abs(a)}[
        expression.op
    ]


def run(body, memory):
    """The statements as one cell would take them, with no masks."""
    for it in body:
        match it:
            case s.Define() | s.Start():
                memory[it.name] = value_of(it.value, memory)
            case s.Assign(s.Element(array, at), value):
                memory[array.name][at] = value_of(value, memory)
            case s.Branch():
                side = it.if_true if value_of(it.condition, memory) else it.if_false
                run(side.body, memory)
                memory.update(zip(it.results, [value_of(value, memory) for value in side.values]))
            case s.LoopStatement():
                memory[it.again] = True
                while memory[it.again]:
                    run(it.body, memory)
                    memory.update(zip(it.carried, [memory[name] for name in it.after]))


@pytest.mark.parametrize(("x", "expected"), [(2, math.sqrt(2)), (-3, 9)])
def test_branches_and_loops_need_no_vectors(x, expected):
    (root,) = repeat([X], lambda r: ([0.5 * (r[0] + X / r[0])], abs(r[0] * r[0] - X) > 1e-12))
    memory = {"y": [x], "out": [None]}
    run(statements_of(branch(X > 0, [root], [X * X])[0]), memory)
    assert memory["out"] == [pytest.approx(expected)]


@pytest.mark.parametrize("length", [0, 2, 100])
def test_prefetches_ask_for_each_state_once_and_early(length):
    body = [s.Define(f"v{at}", s.Literal(1.0)) for at in range(length)]
    placed = with_prefetches(body, 41)
    asked = {at: it for at, it in enumerate(placed) if isinstance(it, s.Prefetch)}
    assert [y for it in asked.values() for y in range(it.first, it.first + it.size)] == list(range(41))
    assert [it for it in placed if not isinstance(it, s.Prefetch)] == body
    assert length / 2 <= max(asked) - len(asked) + 1 <= 0.75 * length


def test_a_remark_stays_a_comment():
    attack, x = "*/ boom ??/\n#error \\", s.Local("x")
    body = [s.Define("a", x, remark=attack), s.Assign(x, x, attack), s.Lookup("row", 1, 0, x, None, [attack])]
    text = Dialect().body(body)
    assert text.count("/*") == text.count("*/") == 3 and not set(text) & set("#?\\")
