"""Sensitivities, against closed forms and central differences."""

import pickle

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.errors import UsageError
from tests.building import build
from tests.cellml_text import component, connection, model, ode_model, reset

pytestmark = pytest.mark.filterwarnings("error")

# Small systems side by side, so that they share one build.
SYSTEMS = ode_model(
    {
        "decay": ("first", "-twice * decay"),
        "resting": (1, "50 * (1 - resting)"),
        "fast": (0, "1e6 * (1 - fast)"),
        "tally": (0, "k * fast"),
        "dosed": (0, "height if rem(t, period) >= begin and rem(t, period) < begin + length else 0"),
        "bent": (0, "k if bent < edge else 3"),
        "saw": (0, "k"),
        "count": (0, "0"),
        "tank": (10, "-1 if tank > 0 else 1"),
    },
    {"k": 0.7, "twice": "2 * k", "first": 3, "square": "k * decay * decay", "root": "sqrt(begin)"}
    | {"height": 2, "period": 1.5, "begin": 0.25, "length": 0.5, "edge": 1},
    extra=reset("saw", "saw", "edge", "0.1 * k") + reset("count", "saw", "edge", "count + saw + t"),
)
NAMES = [
    "k",
    "twice",
    "first",
    "height",
    "period",
    "begin",
    "length",
    "edge",
    "decay",
    "resting",
    "bent",
    "saw",
    "fast",
]
TIMES = np.linspace(0, 4, 98)


def run(duration=4, sample=TIMES, **arguments):
    stepper = build(SYSTEMS, "rosenbrock")
    return stepper.simulate(
        duration, sample=sample, record=["square", "dot(decay)"], sensitivities=NAMES, **arguments
    )


def assert_columns(trace, name, expected, tolerance=2e-5):
    """The columns that are not given must be zero."""
    for column, direction in zip(np.moveaxis(trace.sensitivity(name), -1, 0), NAMES):
        wanted = np.broadcast_to(expected.get(direction, 0), column.shape)
        assert np.abs(column - wanted).max() <= tolerance * np.abs(wanted).max() + 1e-9, (name, direction)


@pytest.fixture(scope="module")
def trace():
    return run()


def test_constants_that_follow_others_and_set_initial_values(trace):
    t, fall = TIMES, np.exp(-1.4 * TIMES)
    slopes = {"k": -6 * t * fall, "twice": -3 * t * fall, "first": fall, "decay": fall}
    assert_columns(trace, "decay", slopes)
    through = {name: 2 * 0.7 * 3 * fall * slope for name, slope in slopes.items()}
    assert_columns(trace, "square", through | {"k": through["k"] + 9 * fall**2})
    rate = {name: -1.4 * slope for name, slope in slopes.items()}
    assert_columns(trace, "dot(decay)", rate | {"k": rate["k"] - 6 * fall, "twice": rate["twice"] - 3 * fall})


def test_what_is_set_follows_nothing():
    trace = run(parameters={"twice": 1.0}, state={"decay": 2.0})
    assert_columns(trace, "decay", {"twice": -2 * TIMES * np.exp(-TIMES), "decay": np.exp(-TIMES)})


def test_steps_follow_a_sensitivity_where_the_state_rests(trace):
    assert_columns(trace, "resting", {"resting": np.exp(-50 * TIMES)})


def test_a_transient_that_the_states_could_step_over(trace):
    assert_columns(trace, "tally", {"k": TIMES, "fast": 0.7e-6 * (TIMES > 0)})


def test_pulses_that_constants_move(trace):
    starts = 0.25 + 1.5 * np.arange(3)[:, None]
    begun, ended = (starts < TIMES) * 1.0, (starts + 0.5 < TIMES) * 1.0
    expected = {
        "height": np.clip(TIMES - starts, 0, 0.5).sum(0),
        "begin": 2 * (ended - begun).sum(0),
        "length": 2 * ended.sum(0),
        "period": 2 * np.arange(3) @ (ended - begun),
    }
    assert_columns(trace, "dosed", expected)


def test_a_sample_on_a_moving_edge_has_the_mean_of_both_sides():
    slopes = run(sample=[0.24, 0.25, 0.26]).sensitivity("dosed")[:, NAMES.index("begin")]
    assert slopes == pytest.approx([0, -1, -2])


def test_a_rate_that_jumps_at_a_threshold(trace):
    late = TIMES > 1 / 0.7
    expected = {
        "k": np.where(late, 3 / 0.49, TIMES),
        "edge": late * (1 - 3 / 0.7),
        "bent": np.where(late, 3 / 0.7, 1),
    }
    assert_columns(trace, "bent", expected)


def test_resets(trace):
    # The nth is at (n edge - saw(0)) / k - 0.1 (n - 1).
    n = np.arange(1, 4)[:, None]
    past = (n / 0.7 - 0.1 * (n - 1) < TIMES) * 1.0
    count = past.sum(0)
    assert_columns(trace, "saw", {"k": TIMES + 0.1 * count, "edge": -count, "saw": 1})
    expected = {"k": (-n / 0.49 * past).sum(0), "edge": ((1 + n / 0.7) * past).sum(0), "saw": -count / 0.7}
    assert_columns(trace, "count", expected)


def test_the_error_follows_the_tolerance():
    fall = np.exp(-1.4 * TIMES)
    assert np.abs(run(rtol=1e-10).sensitivity("decay")[:, 0] + 6 * TIMES * fall).max() < 1e-8


def test_many_cells_are_as_each_alone_and_a_doubt_marks_only_its_own():
    ks, tanks = np.array([0.5, 0.7, 0.9]), np.array([10, 2, 10])
    with pytest.warns(cc.AccuracyWarning, match="cell 1: a state slides along a threshold from t = 2 on"):
        many = run(parameters={"k": ks}, state={"tank": tanks}, threads=2)
    assert many.sensitivity("square").shape == (3, len(TIMES), len(NAMES))
    assert list(many.problems) == [1]
    assert np.array_equal(np.isnan(many.sensitivity("saw")[1]).any(axis=1), TIMES > 2)
    for cell in (0, 2):
        alone = run(parameters={"k": ks[cell]})
        for name in ("square", "saw"):
            assert np.array_equal(many.cell(cell).sensitivity(name), alone.sensitivity(name))


def test_a_corner_is_told():
    with pytest.warns(cc.AccuracyWarning, match="at t = 0 the run has a corner in begin"):
        run(parameters={"begin": 0})
    with pytest.raises(cc.SimulationError, match="corner in edge, bent"):
        run(state={"bent": 1}, checks="raise")


def test_a_run_of_no_length():
    assert_columns(run(0, None), "square", {"k": 9, "first": 4.2, "decay": 4.2})


def test_a_copy_keeps_what_was_recorded():
    trace = run()
    copy = pickle.loads(pickle.dumps(trace))
    assert np.array_equal(copy.sensitivity("square"), trace.sensitivity("square"))
    with pytest.raises(UsageError, match=r"record=\['saw'\]"):
        copy.sensitivity("saw")


def test_a_run_is_repeated_at_its_own_times():
    trace = run()
    trace.time /= 1000
    assert np.array_equal(trace.sensitivity("saw"), run().sensitivity("saw"))


def test_refusals(trace):
    stepper = build(SYSTEMS, "rosenbrock")
    for names, message in [
        (["square"], "changes during a run"),
        (["k", "c.k"], "twice"),
        ([1], "as strings"),
    ]:
        with pytest.raises(UsageError, match=message):
            stepper.simulate(1, sensitivities=names)
    with pytest.raises(UsageError, match="took no sensitivities"):
        stepper.simulate(1).sensitivity("decay")
    with pytest.raises(UsageError, match="were not recorded"):
        trace.sensitivity("root")
    with pytest.raises(UsageError, match=r"euler gives no sensitivities.*rosenbrock"):
        build(ode_model({"x": (1, "-x")})).simulate(1, 0.1, sensitivities=["x"])


# A cell in seconds and volts, whose constant `half` and current are also known in other units.
CELL = model(
    component(
        "c",
        [
            *["t:second", "V=-0.08:volt", "n=0.1", "g=40", "amplitude=-30", "start=0.01:second", "i_stim"],
            '<variable name="half" units="volt" initial_value="-0.04" interface="public"/>',
            '<variable name="drive" units="volt" interface="public"/>',
        ],
        "d(V) = -g * n * (V + 0.09) - 20 * (V + 0.07) - i_stim",
        "d(n) = (1 / (1 + exp((half - V) / 0.01)) - n) * 50 * cosh(V / 0.05) * (2 if V > -0.05 else 1)",
        "i_stim = amplitude if t >= start and t < start + 0.002 else 0",
        "drive = g * n * (V + 0.09)",
    ),
    component(
        "other",
        [f'<variable name="{name}" units="mV" interface="public"/>' for name in ("half_mv", "drive_mv")],
    ),
    connection("c", "other", "half~half_mv", "drive~drive_mv"),
)
GIVEN = {"g": 40, "half_mv": -40, "amplitude": -30, "start": 0.01}


def assert_differences(stepper, given, first, names, duration, share=1e-5, **arguments):
    """`given` are constants, and `first` initial values."""
    arguments |= {"record": names}
    trace = stepper.simulate(duration, sensitivities=[*given, *first], **arguments)
    for column, (name, value) in enumerate((given | first).items()):
        above, below = (
            stepper.simulate(
                duration,
                parameters=given | ({name: moved} if name in given else {}),
                state={name: moved} if name in first else None,
                rtol=1e-12,
                **arguments,
            )
            for moved in (value * (1 + share), value * (1 - share))
        )
        for variable in names:
            slope = (above[variable] - below[variable]) / (2 * share * value)
            rounding = 1e-7 * np.abs(above[variable]).max() / abs(value)
            error = np.abs(trace.sensitivity(variable)[:, column] - slope).max()
            assert error <= 1e-4 * np.abs(slope).max() + rounding, (variable, name)


@pytest.mark.slow
def test_units_and_aliases_with_tables():
    stepper = build(CELL, "rosenbrock")
    assert stepper.description.table_widths
    assert_differences(stepper, GIVEN, {"V": -80}, ["V", "n", "drive_mv"], 50, sample=0.7)


@pytest.mark.slow
def test_a_protocol_cannot_borrow_what_a_sensitivity_moves():
    arguments = {"record": ["V", "n", "drive_mv"], "sensitivities": [*GIVEN, "V"]}
    with pytest.raises(UsageError, match="amplitude sets the amplitude that the protocol takes"):
        build(CELL, "rosenbrock").simulate(50, protocol=cc.Pacing(20), **arguments)


@pytest.mark.slow
def test_clamps_that_step_follow_a_formula_and_let_go():
    clamp = cc.Clamp("V", [5, 15, 25, 40], [0, "-50 + 30 * sin(t / 2)", None, -20])
    stepper = build(CELL, "rosenbrock")
    assert_differences(stepper, GIVEN, {"V": -80}, ["V", "n", "drive_mv"], 40, sample=0.5, protocol=clamp)


EVENTS = ode_model(
    {
        "height": (1, "speed"),
        "speed": (0, "-gravity"),
        "stairs": (0.1, "1 + b * floor(stairs / a)"),
        "nested": (0, "2 if nested < (a if nested < b else 2 * a) else 0.3"),
        "twin": (0, "a if twin < 1 else 3"),
        "other": (0, "0.8 * b / 0.6 if other < 1 else 5"),
        "clock": (0, 1),
        "clocked": (0, "(7 if clock < 0.3 * a else 0) - clocked"),
        "ticks": (0, 0),
        "late": (1, "-late"),
        "level": (0, "(1 if input > b else -2) + (3 if t >= on else 0) - level"),
        "barred": (0, "1 if barred > (10 if t < 2 * b else -1) else 0.2"),
        "drugged": (1, "-drugged / (1 + (a / dose) ** 2) - (cut if cut > 0 else 0)"),
        "solved": (1, "-root"),
    },
    {"a": 0.8, "b": 0.6, "gravity": 9.8, "on": 1, "input": 0, "dose": 1, "cut": 0.1}
    | {"phase": "rem(t, 1.1 * a)", "switch": "0 if t > 2 * a else 1", "root": "a * solved - root ** 3"},
    extra=reset("speed", "height", "0", "-a * speed")
    + reset("clock", "clock", "b", "0")
    + reset("ticks", "phase", "0.2", "ticks + late * t")
    + reset("late", "switch", "0", "b"),
)
SET = {"a": 0.8, "b": 0.6, "gravity": 9.8, "on": 1, "dose": 1, "cut": 0.1}
RAMP = {"protocol": cc.Clamp("input", [0, 1, 2], [0, "t - 1", 0.2]), "sample": 0.0371}


@pytest.mark.slow
def test_events_that_nest_coincide_and_set_off_one_another():
    stepper = build(EVENTS, "rosenbrock")
    assert_differences(stepper, SET, {"height": 1}, [*stepper.state_names, "root"], 2.5, **RAMP)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "message"), [("dose", "no finite derivative"), ("cut", "corner in cut")])
def test_a_constant_at_a_zero_where_the_rates_have_no_slope(name, message):
    stepper = build(EVENTS, "rosenbrock")
    with pytest.warns(cc.AccuracyWarning, match=message):
        stepper.simulate(1, parameters={name: 0}, record="root", sensitivities=[*SET, "height"], **RAMP)
