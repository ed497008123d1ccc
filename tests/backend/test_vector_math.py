"""The vector functions, through one step of many cells, against mpmath."""

import mpmath
import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.runtime import cpu
from tests.building import CELL_UNITS, coarse, loaded, one_step
from tests.cellml_text import ode_model

# `which` picks a function, so that all the others lie in branches that are not taken.
FUNCTIONS = {
    "exp": "exp(z)",
    "phi": "(exp(z) - 1) / z",
    "log": "ln(z)",
    "log10": "log(z)",
    "pow": "z**w",
    "sqrt": "sqrt(z)",
    "floor": "floor(z)",
    "ceil": "ceiling(z)",
}
PICKED = f"piecewise({', '.join(f'{text}, which == {i}' for i, text in enumerate(FUNCTIONS.values()))}, 0)"
# Infinities and NaN can be neither given nor returned: they are made as z = top/bottom, and reported by kind.
KIND = "piecewise(1, f != f, 2, f == infinity, 3, f == -infinity, 0)"
STATES = {
    "top": (1, 0),
    "bottom": (1, 0),
    "w": (1, 0),
    "which": (0, 0),
    "value": (0, "f if k == 0 else 0"),
    "kind": (0, "k"),
}
EQUATIONS = {"z": "top / bottom", "f": PICKED, "k": KIND}
RANDOM = np.random.default_rng(0)
SMALL = RANDOM.choice([-1, 1], 600) * 10 ** RANDOM.uniform(-18, 0.3, 600)
WIDE = np.concatenate(
    [SMALL, RANDOM.uniform(-700, 709.7, 900), np.log(2) * np.arange(-20.5, 21), [0.34, -0.34]]
)
POSITIVE = np.concatenate([1 + SMALL / 2.1, 10 ** RANDOM.uniform(-307, 308, 900), [2**0.5, 0.5**0.5, 1]])


@pytest.fixture(scope="module", params=cpu.supported_targets())
def function(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CELLML_COMPILE_TARGET", request.param)
        return caller(cc.compile(loaded(ode_model(STATES, EQUATIONS)), "euler"))


@pytest.fixture(scope="module")
def with_tables():
    return cc.compile(loaded(ode_model(STATES | {"V": (-80, 0)}, EQUATIONS, units=CELL_UNITS)), "euler")


def caller(stepper):
    def call(name, z, w=1):
        finite, which = np.isfinite(z), list(FUNCTIONS).index(name)
        top = np.where(finite, z, np.nan_to_num(np.sign(z)))
        cells = one_step(stepper, 1, top=top, bottom=finite, w=w, which=which)
        return np.choose(cells["kind"].astype(int), [cells["value"], np.nan, np.inf, -np.inf])

    return call


def ulps(found, exact, *operands):
    with mpmath.workdps(40):
        expected = np.array([float(exact(*map(mpmath.mpf, each))) for each in zip(*operands)])
    return np.abs(found - expected) / np.spacing(np.abs(expected))


@pytest.mark.parametrize(
    ("name", "exact", "z"),
    [
        ("exp", mpmath.exp, WIDE),
        ("phi", lambda z: mpmath.expm1(z) / z, WIDE),
        ("log", mpmath.log, POSITIVE),
        ("log10", mpmath.log10, POSITIVE),
        ("sqrt", mpmath.sqrt, POSITIVE),
        ("floor", mpmath.floor, WIDE),
        ("ceil", mpmath.ceil, WIDE),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_within_a_few_ulp(function, name, exact, z):
    assert ulps(function(name, z), exact, z).max() <= 3


def test_pow_loses_only_what_its_logarithm_does(function):
    random = np.random.default_rng(1)
    z, w = 10 ** random.uniform(-8, 8, 1000), random.uniform(-6, 6, 1000)
    assert (ulps(function("pow", z, w), mpmath.power, z, w) <= 3 + 3 * np.abs(w * np.log(z))).all()


@np.errstate(all="ignore")
def test_overflow_underflow_and_nan(function):
    z = np.array([0, 1, -1, -2, 709.78, 709.79, 711, 1e300, -746, -1e300, np.inf, -np.inf, np.nan])
    phi = np.select([z == 0, z == np.inf], [1, np.inf], np.expm1(z) / z)
    for name, expected in {"exp": np.exp(z), "phi": phi, "log": np.log(z), "sqrt": np.sqrt(z)}.items():
        np.testing.assert_allclose(function(name, z), expected, rtol=1e-15, err_msg=name)
    for w in (0, 2, 3, -1, 0.5, -0.5):
        np.testing.assert_allclose(
            function("pow", z, w), np.array([np.power(x, [w, 1])[0] for x in z]), rtol=1e-12, err_msg=str(w)
        )
    tiny = function("exp", np.linspace(-750, -707.5, 99))
    assert ((tiny >= 0) & (tiny < 1e-307)).all()


@coarse
@np.errstate(all="ignore")
def test_beside_tables_they_have_eight_digits(with_tables):
    function, edges = caller(with_tables), [0, -1, 709.78, 711, 1e300, -1e300, np.inf, -np.inf, np.nan]
    z, positive = np.append(WIDE, edges), np.append(POSITIVE, edges)
    phi = np.select([z == 0, z == np.inf], [1, np.inf], np.expm1(z) / z)
    np.testing.assert_allclose(function("exp", z), np.exp(z), rtol=6e-9)
    np.testing.assert_allclose(function("phi", z), phi, rtol=2e-8)
    np.testing.assert_allclose(function("log", positive), np.log(positive), rtol=2e-9)


@coarse
def test_one_cell_has_the_same_eight_digits_as_many(with_tables):
    for which, name in enumerate(["exp", "phi", "log"]):
        alone = with_tables.simulate(1, 1, state={"top": 2.77, "which": which})["value"][-1]
        assert alone == pytest.approx(caller(with_tables)(name, np.array([2.77]))[0], rel=1e-15)
