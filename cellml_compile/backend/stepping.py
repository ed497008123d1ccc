"""The functions of a fixed step: what depends on time alone, what is latched, and the step itself."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

from cellml_compile.backend import statements as s
from cellml_compile.backend.dialect import PlainDialect
from cellml_compile.backend.early import EarlyValues, PeriodCode
from cellml_compile.backend.labels import Labels
from cellml_compile.backend.sequence import Sequencer
from cellml_compile.expr.node import Node, as_number
from cellml_compile.expr.symbols import CYCLE, DT, END_TIME, PHASE, STEP_MEAN, SWITCH_TIME, TIME
from cellml_compile.expr.walk import postorder
from cellml_compile.kernel.kernel import Kernel

_CLOCK = {TIME: "t", SWITCH_TIME: "t_switch", END_TIME: "t_end", PHASE: "phase", STEP_MEAN: "mean"}
_STATES_PER_PREFETCH = 8


class FixedCode(NamedTuple):
    """What `fixed.c.j2` needs."""

    step: str
    per_step: str
    per_step_count: int
    averaged: str
    """The function whose mean over the step is read, if there is one."""
    periods: Sequence[PeriodCode]
    clock_inputs: Sequence[int]
    """The inputs that `per_step` and `averaged` read."""
    uses_numbers: bool
    """Whether they read tunable constants."""
    uses_end_time: bool
    cycles: bool
    tile: int
    """How many blocks take each step together."""


def state_places(kernel: Kernel) -> dict[Node, s.Expression]:
    """The states in `y`, which holds doubles, as the kernel computes with them."""
    places = s.slots("y", kernel.states)
    return {y: s.Operation("narrow", [place]) for y, place in places.items()} if kernel.single else places


def _new_state(kernel: Kernel, at: int, update: s.Expression) -> s.Statement:
    if kernel.single:
        update = s.Operation("add", [s.Element(s.Local("y"), at), s.Operation("widen", [update])])
    return s.Assign(s.Element(s.Local("next"), at), update, kernel.states[at].value)


def with_prefetches(statements: Sequence[s.Statement], states: int) -> list[s.Statement]:
    """Ask for the next cells' states a few at a time. All at once, the processor would wait for most of them."""
    body = list(statements)
    places = [
        at for at, it in enumerate(body) if isinstance(it, s.Define) and not (it.is_truth or it.in_memory)
    ]
    for first in reversed(range(0, states, _STATES_PER_PREFETCH)):
        at = places[first * len(places) * 3 // (4 * states)] if places else 0
        body.insert(at, s.Prefetch("ahead", first, min(_STATES_PER_PREFETCH, states - first)))
    return body


def _tile(kernel: Kernel) -> int:
    """Few enough blocks that their states, and their rows of the tables, stay in the first-level cache."""
    if sum(len(table.columns) for table in kernel.tables) > 200:
        return 1
    return 4 if len(kernel.states) <= 24 else 2


def fixed_code(
    kernel: Kernel, sequencer: Sequencer, labels: Labels, early: EarlyValues, tunables: Collection[Node] = ()
) -> FixedCode:
    assert kernel.early
    per_step, plain = kernel.early.per_step, PlainDialect()
    present = state_places(kernel) | {
        node: s.Operation("nonzero", [place]) if node.is_boolean else place
        for node, place in s.slots("c", per_step).items()
    }
    updates = [
        s.OutputPlace(update, partial(_new_state, kernel, at)) for at, update in enumerate(kernel.updates)
    ]
    step = sequencer.statements(updates, early.given | present, early.dialect)

    clock = s.slots("signals", kernel.signals, "clock") | early.inputs
    clock |= s.slots("numbers", tunables, "clock")
    clock |= {DT: s.Local("dt"), CYCLE: s.Local("cycle")}
    clock |= {node: s.Local(field, "clock") for node, field in _CLOCK.items()}
    timed = s.stores("c", map(as_number, per_step), map(labels.of, per_step))
    averaged = [] if kernel.averaged is None else [s.OutputPlace(kernel.averaged, s.Return)]
    read_by_clock = set(postorder([*per_step, *(output.node for output in averaged)]))
    return FixedCode(
        step=early.dialect.body(with_prefetches(step, len(updates))),
        per_step=sequencer.printed(timed, clock, plain),
        per_step_count=len(per_step),
        averaged=sequencer.printed(averaged, clock, plain),
        periods=early.periods(present),
        clock_inputs=[at for at, each in enumerate(kernel.inputs) if each.symbol in read_by_clock],
        uses_numbers=not read_by_clock.isdisjoint(tunables),
        uses_end_time=END_TIME in read_by_clock,
        cycles=kernel.cycle > 1,
        tile=_tile(kernel),
    )
