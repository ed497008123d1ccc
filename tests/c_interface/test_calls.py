"""Each function of the C interface, against the Python stepper and closed forms."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.building import CELL_UNITS, build
from tests.c_interface.building import CELL, compiled
from tests.cellml_text import equation, ode_model, reset
from tests.cellml_text import math as mathematics

OK, OUT_OF_RANGE, DIVERGED, BAD_ARGUMENT = range(4)
EXPOSED = ("g", "leak", "twice")
GATED = {"V": (-80, "-3 * n * (V + 90) - 0.1 * V"), "n": (0.1, "(1 / (1 + exp(-V / 20)) - n) / 2")}


@pytest.fixture
def cell():
    return compiled(CELL, "--method=sast1+uni", *(f"--expose={name}" for name in EXPOSED))


@pytest.fixture
def stepper():
    return build(CELL, "sast1+uni", expose=EXPOSED)


def test_names_units_and_values(cell, stepper):
    names, units, values = zip(*cell.listed("state"))
    assert list(names) == stepper.state_names
    assert list(values) == list(cell.start()[0]) == list(stepper.initial_state())
    assert (names[0], units[0], cell.constants["VOLTAGE"]) == ("c.V", "mV", "0")
    assert (cell.constants["TIME_UNITS"], float(cell.constants["DT"])) == ('"ms"', stepper.dt)
    assert [(name, str(value)) for name, _, value in cell.listed("parameter")] == [
        ("c.g", "1.0"),
        ("c.leak", "0.01"),
        ("c.twice", "nan"),
    ]


def test_rates(cell, stepper):
    state = cell.start()[0] * 0.9
    assert cell.rates(0.1, state) == pytest.approx(stepper.rhs(0.1, state), rel=1e-13)
    changed = cell.rates(0.1, state, np.array([2, 0.3, math.nan]))
    assert changed == pytest.approx(stepper.rhs(0.1, state, {"g": 2, "twice": 0.6}), rel=1e-13)
    assert cell.rates(0.1, state, no_own_stimulus=1) == pytest.approx(stepper.rhs(1, state), rel=1e-13)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_list_steps_its_cells_and_no_others(cell, order):
    numbers = np.random.default_rng(0).permutation(300)[:203].astype(np.uint32)
    own, listed = np.linspace(-9, 0, 300), np.linspace(0, -20, 203)
    parameters = np.column_stack([np.linspace(0.5, 2, 300), np.full((300, 2), 0.01)])
    solver, states = cell.solver(), np.array(cell.start(300), order=order)
    voltage = np.linspace(-80, 0, 300)
    expected = states.copy()
    expected[:, 0] = voltage
    some = expected[numbers]
    assert (
        cell.step(solver, some, 1, 0.1, parameters=parameters[numbers], stimulus=own[numbers] + listed) == OK
    )
    expected[numbers] = some

    cells = (203, cell.ffi.from_buffer("uint32_t[]", numbers), cell.pointer(listed))
    assert (
        cell.step(solver, states, 1, 0.1, listed=cells, parameters=parameters, stimulus=own, voltage=voltage)
        == OK
    )
    assert (voltage == expected[:, 0]).all() and (states[:, 1:] == expected[:, 1:]).all()


def test_a_list_is_checked_and_faults_name_the_cell(cell):
    def step(*numbers):
        return cell.step(solver, states, 1, 0.1, listed=(len(numbers), cell.ffi.new("uint32_t[]", numbers)))

    solver, states = cell.solver(), cell.start(9)
    assert (step(3, 9), cell.fault.cell) == (BAD_ARGUMENT, 9)
    assert (step(8, 2, 8), cell.message) == (BAD_ARGUMENT, "a cell is listed twice")
    assert step() == OK and (states == cell.start()).all()
    assert cell.step(solver, states, 1, 0.1, listed=(2,)) == OK
    assert list(states[:, 0] != cell.start()[0, 0]) == [True] * 2 + [False] * 7
    states[[5, 7], 1] = math.nan
    assert (step(1, 7), cell.fault.cell) == (DIVERGED, 7)


@pytest.mark.parametrize("layout", ["rows", "columns", "padded rows", "own voltage"])
@pytest.mark.parametrize("count", [1, 3, 301])
def test_any_layout_gives_what_python_does(cell, stepper, layout, count):
    stimulus, g = np.linspace(-20, 5, count), np.linspace(0.5, 2, count)
    expected = stepper.cells(count, parameters={"g": g}, start=1)
    expected.advance(1.234, stimulus=stimulus)

    order = "F" if layout == "columns" else "C"
    room = np.full((count + 1, 10 if layout == "padded rows" else 7), 77.0, order=order)
    states, more = room[:count, :7], {}
    states[:] = cell.start()
    parameters = np.array(np.column_stack([g, 0 * g + 0.01, g * math.nan]), order=order)
    if layout == "own voltage":
        more["voltage"], states[:, 0] = states[:, 0].copy(), 77
    assert cell.step(cell.solver(), states, 1, 1.234, parameters=parameters, stimulus=stimulus, **more) == OK
    if more:
        assert (states[:, 0] == 77).all()
        states[:, 0] = more["voltage"]
    assert states == pytest.approx(expected.state, rel=1e-10)
    assert (room[count] == 77).all() and (room[:, 7:] == 77).all()


def test_strides_of_zero_mean_a_row_per_cell_and_shared_parameters(cell, stepper):
    states, expected = cell.start(5), stepper.cells(5, parameters={"g": 2, "leak": 0.1, "twice": 0.5})
    expected.advance(1)
    shared = np.array([2, 0.1, 0.5])
    assert cell.step(cell.solver(), states, 0, 1, cell_stride=0, state_stride=0, parameters=shared) == OK
    assert states == pytest.approx(expected.state, rel=1e-10)


def test_threads_share_a_solver_and_change_no_bit(cell):
    solver, whole = cell.solver(), cell.start(200) * np.linspace(0.95, 1.05, 200)[:, None]
    split = whole.copy()
    assert cell.step(solver, whole, 0, 1) == OK
    with ThreadPoolExecutor(4) as pool:
        parts = np.split(split, [1, 8, 99])
        assert set(pool.map(lambda part: cell.step(solver, part, 0, 1), parts)) == {OK}
    assert (split == whole).all()


def test_the_own_stimulus_can_be_switched_off(cell):
    paced, silenced = cell.start(), cell.start()
    assert cell.step(cell.solver(), paced, 0, 0.5) == OK
    assert cell.step(cell.solver(no_own_stimulus=1), silenced, 0, 0.5, stimulus=np.array([-40.0])) == OK
    assert silenced == pytest.approx(paced, rel=1e-12)


@pytest.mark.parametrize(
    ("words", "error"),
    [
        (["--method=rk4"], 1e-6),
        (["--method=block"], 5e-3),
        (["--method=tmsd", "--option=groups=4:n"], 5e-3),
        (["--method=rosenbrock"], 1e-5),
    ],
    ids=str,
)
def test_the_current_with_the_potential_held(words, error):
    model = compiled(ode_model(GATED, units=CELL_UNITS), "--no-tables", *words)
    solver, states, current = model.solver(dt=0.005), model.start(9), np.empty(9)
    held = states[:, 0] = np.linspace(-70, 40, 9)
    stimulus = np.arange(9.0)
    assert model.step(solver, states, 0, 0, current, stimulus=stimulus) == OK
    assert current == pytest.approx(0.3 * (held + 90) + 0.1 * held + stimulus, rel=1e-13)
    assert model.step(solver, states, 0, 1, current, stimulus=stimulus) == OK
    steady = 1 / (1 + np.exp(-held / 20))
    mean_gate = steady + (0.1 - steady) * 2 * (1 - np.exp(-0.5))
    assert (states[:, 0] == held).all()
    assert states[:, 1] == pytest.approx(steady + (0.1 - steady) * np.exp(-0.5), rel=error)
    assert current - stimulus == pytest.approx(3 * mean_gate * (held + 90) + 0.1 * held, rel=error)


def test_currents_are_in_microamperes_per_microfarad_in_any_units():
    text = ode_model({"V": (-0.08, "-100 * V")}, units={"t": "second", "V": "volt"})
    model, current = compiled(text, "--method=euler", "--units=file"), np.empty(1)
    assert (model.constants["TIME_UNITS"], float(model.constants["DT"])) == ('"second"', 1e-5)
    for duration in (0, 1e-3):
        assert model.step(model.solver(), model.start(), 0, duration, current, stimulus=np.ones(1)) == OK
        assert current == pytest.approx(-8 + 1)


def test_a_failure_names_its_cell_time_and_state_and_spares_the_others():
    model = compiled(ode_model({"y": (1, "-y"), "x": (0.1, "x * x")}), "--method=rk2", "--dt=0.01")
    states = model.start(300)
    states[[7, 250], 1] = 0.6, 1
    assert model.step(model.solver(), states, 0, 2) == DIVERGED
    assert (model.message, model.fault.cell) == ("c.x is not finite", 250)
    assert model.fault.time == pytest.approx(1, abs=0.1)
    assert np.delete(states[:, 1], [7, 250]) == pytest.approx(0.125, rel=1e-5)
    assert not np.isfinite(states[[7, 250], 1]).any()


def test_an_adaptive_method_that_cannot_go_on():
    model = compiled(ode_model({"x": (0.1, "x * x")}))
    states = np.array([[0.1], [1], [0.2]])
    assert model.step(model.solver(), states, 0, 2) == DIVERGED
    assert (model.fault.cell, model.fault.time) == (1, pytest.approx(1, abs=1e-4))
    assert states[::2, 0] == pytest.approx([0.125, 1 / 3], rel=1e-5)
    assert not model.solver(rtol=1) and "rtol" in model.message
    assert not model.solver(atol=-1) and "atol" in model.message


def test_a_slow_drift_is_seen_although_each_call_takes_one_step():
    model = compiled(ode_model({"p": (1, "q - 3 * p"), "q": (0, "3 * p - q")}), "--method=sast1")
    solver, states = model.solver(dt=0.01), model.start()
    statuses = []
    for _ in range(12):
        states *= 1.01
        statuses.append(model.step(solver, states, 0, 0.01))
    assert (statuses[0], statuses[-1]) == (OK, OUT_OF_RANGE) and "sum of the Markov chain" in model.message


def test_single_precision_keeps_a_chains_sum_over_many_calls():
    model = compiled(CELL, "--method=sast1+uni", "--precision=single")
    solver, states = model.solver(), model.start()
    states[0, 4:6] = 0.3, 0.4001
    for step in range(2000):
        assert model.step(solver, states, step * 0.01, 0.01) == OK
    assert states[0, 4:6].sum() == pytest.approx(0.7001, rel=1e-12)


@pytest.mark.parametrize("method", ["rk4", "rosenbrock"])
def test_resets_fire_once_however_a_run_is_cut(method):
    resets = reset("x", "x", 0.25, 0) + reset("count", "x", 0.25, "count + 1")
    model = compiled(ode_model({"x": (0, "1"), "count": (0, "0")}, extra=resets), f"--method={method}")
    solver = model.solver(dt=1 / 64)
    for calls in (1, 9, 36):
        states = model.start()
        assert {model.step(solver, states, n * 1.125 / calls, 1.125 / calls) for n in range(calls)} == {OK}
        assert states[0] == pytest.approx([0.125, 4], rel=1e-6)


def test_equations_that_need_newtons_method():
    extra = '<variable name="z" units="dimensionless" initial_value="1"/>'
    text = ode_model({"x": (2, "-z")}, extra=extra + mathematics(equation("z * z * z + z = x")))
    model = compiled(text, "--method=euler")
    assert model.rates(0, np.array([10.0])) == pytest.approx([-2])


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"dt": -1}, "dt"), ({"dt": math.nan}, "dt"), ({"dt": math.inf}, "dt"), ({"rtol": 1e-3}, "fixed steps")],
)
def test_bad_options(cell, options, cause):
    assert not cell.solver(**options) and cause in cell.message


@pytest.mark.parametrize(
    ("t", "duration", "fields", "cause"),
    [
        (math.nan, 1, {}, "finite"),
        (0, -1, {}, "negative"),
        (0, math.inf, {}, "finite"),
        (1e20, 1, {}, "too small"),
        (0, 1, {"cell_stride": 1}, "overlap"),
        (0, 1, {"cell_stride": 0, "state_stride": 4}, "overlap"),
        (0, 1, {"cell_stride": 2**63}, "overlap"),
        (0, 1, {"parameters": np.ones(3), "parameter_cell_stride": 1}, "parameters would overlap"),
    ],
)
def test_bad_calls_change_nothing(cell, t, duration, fields, cause):
    states = cell.start(4)
    assert cell.step(cell.solver(), states, t, duration, **fields) == BAD_ARGUMENT
    assert cause in cell.message and (states == cell.start(4)).all()


def test_what_a_model_lacks_is_refused():
    model = compiled(ode_model({"x": (1, "sin(t)")}), "--method=euler")
    assert not model.solver() and "no default step" in model.message
    assert not model.solver(dt=1, no_own_stimulus=1) and "no stimulus was found" in model.message
    assert model.step(model.solver(dt=1), model.start(), 0, 1, stimulus=np.ones(1)) == BAD_ARGUMENT
    assert "membrane potential" in model.message and not hasattr(model.c, "m_step_held")
