"""Each value is computed no more often than it changes."""

import pickle

import pytest

from cellml_compile.expr.node import apply, symbol
from cellml_compile.expr.symbols import DT, TIME, Kind, declared, kind_of
from cellml_compile.kernel.binding import Binding, When
from cellml_compile.kernel.hoist import hoist
from cellml_compile.kernel.kernel import Early, Kernel
from cellml_compile.kernel.periods import latched, with_periods
from cellml_compile.kernel.routines import Program, Routine

Y, P = symbol("c.y"), symbol("c.p")
OF_STEP, OF_PARAMETER, OF_TIME = apply("sqrt", DT), apply("exp", P), apply("sin", TIME)
UPDATE = Y * OF_STEP + Y * OF_PARAMETER + Y * OF_TIME


def test_by_what_each_value_depends_on():
    kernel = hoist(Kernel((Y,), (UPDATE,), (P,), {}))
    assert kernel.early == Early((OF_STEP,), {OF_PARAMETER: 0}, (OF_TIME,))


def test_time_stays_in_the_routines_of_an_adaptive_method():
    program = Program("", {"rates": Routine({"y": (Y,)}, (Y * OF_PARAMETER + Y * OF_TIME,))})
    assert hoist(Kernel((Y,), (), (P,), {}, program=program)).early == Early((), {OF_PARAMETER: 0}, ())


def test_what_needs_a_latch_goes_stale_with_it():
    kernel = hoist(with_periods(Kernel((Y,), (Y * (latched(Y, 4) + OF_PARAMETER),), (P,), {})))
    (sample,) = kernel.latches
    assert kernel.early.per_cell == {sample: 4, sample + OF_PARAMETER: 4, OF_PARAMETER: 0}


@pytest.mark.parametrize(
    ("kind", "when"), [(Kind.STEP_SIZE, When.RUN), (Kind.LATCH, When.CELL), (Kind.CLOCK, When.CLOCK)]
)
def test_a_symbol_is_bound_by_its_kind_and_not_by_its_name(kind, when):
    assert Binding(()).when(2 * declared(f"$any {kind}", kind)) is when
    assert Binding(()).when(symbol(f"$signal $sample {kind}")) is When.STATE


def test_a_kind_survives_pickling():
    stored = pickle.dumps(declared("$only here", Kind.CLOCK))
    assert kind_of(pickle.loads(stored)) is Kind.CLOCK
