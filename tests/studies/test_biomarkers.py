"""Biomarkers of waveforms whose values are known, and of a real cell."""

import numpy as np
import pytest

import cellml_compile as cc
from tests.building import build
from tests.cellml_text import ode_model

TIME = np.arange(0, 1500, 0.07)


def trace_of(voltage, stimuli=(), calcium=0 * TIME, units="mV"):
    text = ode_model({"V": (-80, "0"), "Ca_i": (1, "0")}, units={"t": "ms", "V": units, "Ca_i": "uM"})
    named = text.replace('name="c"', 'name="membrane"')
    trace = build(named, units="file").simulate(1)
    trace.time, trace.stimuli = TIME, np.array(stimuli, dtype=float)
    trace._series.update({"membrane.V": voltage, "membrane.Ca_i": calcium})
    return trace


def spike(at, fall=200.0, height=120.0):
    """A tanh upstroke that is steepest `at`, at its peak until 5 ms later, and a straight fall from there."""
    return height * (1 + np.tanh((TIME - at) / 0.5)) / 2 * np.clip(1 - (TIME - at - 5) / fall, 0, 1)


def test_values_fall_between_samples():
    calcium = 0.1 + spike(130, height=0.9) + spike(630, height=0.5)
    trace = trace_of(-80 + spike(102.01) + spike(603.33, fall=150), [95, 595], calcium)
    found = cc.biomarkers(trace, [30, 92.5])
    assert found["status"].tolist() == ["ok", "ok"] and found["start"].tolist() == [95, 595]
    assert found["activation_time"] == pytest.approx([102.01, 603.33], abs=1e-3)
    for level in (30, 50, 90, 92.5):
        assert found[f"apd{level}"] == pytest.approx([5 + 2 * level, 5 + 1.5 * level], abs=1e-3)
    assert found["rest"] == pytest.approx([-80, -80], abs=0.05)
    assert found["peak"] == pytest.approx([40, 40])
    assert found["max_upstroke"] == pytest.approx([120, 120], rel=0.01)
    assert found["calcium_amplitude"] == pytest.approx([0.9, 0.5])
    assert found["calcium_rest"] == pytest.approx([0.1, 0.1])


def test_a_beat_that_fails_gets_no_number():
    voltage = -80 + spike(105, height=30) + spike(405) + spike(1305, fall=400)
    found = cc.biomarkers(trace_of(voltage, [100, 400, 500, 1300]))
    assert found["status"].tolist() == ["not fired", "ok", "not fired", "not repolarised"]
    assert found["apd90"][1] == pytest.approx(185, abs=0.01)  # It outlasts the stimulus that fails.
    for name in ("apd90", "apd50", "calcium_amplitude"):
        assert np.isnan(found[name]).tolist() == [True, False, True, True]
    for name in ("peak", "rest", "max_upstroke", "activation_time"):
        assert np.isnan(found[name]).tolist() == [True, False, True, False]


def test_a_spike_downwards_is_no_beat():
    voltage = -spike(105, fall=5, height=106) + spike(115, fall=10, height=11)
    assert cc.biomarkers(trace_of(voltage, [100]))["status"].tolist() == ["not fired"]


def test_a_step_across_the_stimulus_does_not_move_the_rest():
    stepper = cc.compile("luo_rudy_1991", "tmsd", options={"groups": ""})
    trace = stepper.simulate(500, dt=0.3, sample=0.1, protocol=cc.Pacing(1000, start=100), checks="off")
    assert trace.voltage[1000] > trace.voltage[990] + 1
    assert cc.biomarkers(trace)["rest"][0] == pytest.approx(trace.voltage[990], abs=0.01)


def test_a_beat_that_the_next_one_cuts_short_has_not_repolarised():
    voltage = -80 + np.maximum(spike(105), spike(280))
    assert cc.biomarkers(trace_of(voltage, [100, 278]))["status"].tolist() == ["not repolarised", "ok"]


def test_a_stimulus_that_only_lifts_a_refractory_cell_does_not_fire_it():
    found = cc.biomarkers(trace_of(-80 + spike(105) + spike(242, fall=10, height=45), [100, 240]))
    assert found["status"].tolist() == ["ok", "not fired"]
    assert found["apd90"][0] == pytest.approx(185, abs=0.01)


def test_a_trace_that_starts_on_the_plateau_or_is_hyperpolarised():
    plateau = -80 + spike(-110) + spike(12, fall=10, height=45)
    found = cc.biomarkers(trace_of(plateau + spike(605) - spike(1000), [10, 600]))
    assert found["status"].tolist() == ["not fired", "ok"]


def test_with_no_stimulus_a_beat_is_an_upstroke_and_an_afterdepolarisation_is_none():
    voltage = -80 + spike(100) + spike(230, fall=20, height=40) + spike(700) + spike(1200)
    assert ((voltage[:-1] < -20) & (voltage[1:] >= -20)).sum() == 4
    found = cc.biomarkers(trace_of(voltage))
    assert found["activation_time"] == pytest.approx([100, 700, 1200], abs=1e-3)
    assert found["apd90"] == pytest.approx([185] * 3, abs=0.01)


@pytest.mark.parametrize(
    ("rest", "height", "units"),
    [(-0.08, 0.12, "volt"), (0, 110, "mV"), (0, 1.4, "dimensionless"), (0, 1.4, "mV")],
)
def test_a_potential_in_volts_or_from_rest_or_scaled(rest, height, units):
    voltage = rest + spike(105, height=height) + spike(605, height=height / 5)
    found = cc.biomarkers(trace_of(voltage, [100, 600], units=units))
    assert found["status"].tolist() == ["ok", "not fired"]
    assert found["apd50"][0] == pytest.approx(105, abs=0.01)


def test_a_threshold_of_ones_own_and_a_quiet_cell():
    small = trace_of(-80 + spike(105, height=50))
    assert all(len(values) == 0 for values in cc.biomarkers(small).values())
    assert cc.biomarkers(small, threshold=-50)["peak"] == pytest.approx([-30])


@pytest.mark.parametrize(
    "arguments",
    [{"levels": 0.9}, {"levels": [100]}, {"levels": "90"}, {"calcium": "Ca_x"}, {"threshold": "x"}],
)
def test_bad_arguments(arguments):
    with pytest.raises(cc.Error):
        cc.biomarkers(trace_of(-80 + spike(105)), **arguments)


def test_a_paced_cell_against_its_own_rates_and_a_count_of_samples():
    stepper = cc.compile("luo_rudy_1991")
    trace = stepper.simulate(1000, sample=0.005, protocol=[cc.Pulse(50), cc.Pulse(150)], rtol=1e-7)
    found = cc.biomarkers(trace)
    assert found["status"].tolist() == ["ok", "not fired"]
    above = trace.voltage > 0.1 * trace.voltage.max() + 0.9 * trace.voltage[trace.time <= 50][-1]
    assert found["activation_time"][0] + found["apd90"][0] == pytest.approx(trace.time[above][-1], abs=0.005)
    at = np.searchsorted(trace.time, found["activation_time"][0])
    rate = stepper.rhs(0, [trace[name][at] for name in stepper.state_names])[0] + 25.5
    assert found["max_upstroke"][0] == pytest.approx(rate, rel=0.01)
    assert found["calcium_peak"][0] == trace["Cai"].max()


def own_beats(*upstrokes):
    """Troughs of -80 mV, from which the potential creeps up by 0.1 mV/ms until it fires."""
    corners = [(0, -80)]
    for at in upstrokes:
        corners += [(at, -80 + 0.1 * (at - corners[-1][0])), (at + 1, 40), (at + 201, -80)]
    return np.interp(TIME, *zip(*corners))


@pytest.mark.parametrize("stimulus", [700.8, 750, 850, 880])
def test_a_stimulus_within_a_beat_of_the_cells_own_fires_none(stimulus):
    found = cc.biomarkers(trace_of(own_beats(250, 700, 1150), [249, stimulus]))
    assert found["status"].tolist() == ["ok", "not fired"]
    assert found["apd90"][0] == pytest.approx(180.5, abs=0.6)


@pytest.mark.parametrize("stimuli", [[500], [699], [900], [249, 699, 1149]])
def test_a_beat_that_the_cell_had_begun_is_measured_from_its_trough(stimuli):
    found = cc.biomarkers(trace_of(own_beats(250, 700, 1150), stimuli))
    assert set(found["status"]) == {"ok"}
    assert found["rest"] == pytest.approx(-80, abs=0.05)
    assert found["apd90"] == pytest.approx(180.5, abs=0.6)


def test_a_rebound_from_a_pulse_that_hyperpolarises_is_measured_from_rest():
    found = cc.biomarkers(trace_of(-80 - spike(103, fall=20, height=30) + spike(140), [100]))
    assert found["status"].tolist() == ["ok"] and found["rest"] == pytest.approx([-80], abs=0.01)


def test_later_columns_follow_the_earlier_ones():
    found = cc.biomarkers(trace_of(-80 + spike(105)), 30)
    assert list(found)[-7:] == [
        *("calcium_amplitude", "cycle_length", "diastolic_slope", "eads", "alternans", "catd50", "catd90")
    ]


@pytest.mark.parametrize(("ms", "mv"), [(1, 1), (1e-3, 1e-3)])
def test_a_pacemaker_in_plain_arrays(ms, mv):
    calcium = 0.1 + sum(spike(at + 20, fall=300, height=1) for at in (250, 700, 1100))
    found = cc.biomarkers((ms * TIME, mv * own_beats(250, 700, 1100)), calcium=calcium)
    assert found["cycle_length"] / ms == pytest.approx([np.nan, 450, 400], abs=1, nan_ok=True)
    assert found["diastolic_slope"][1:] * ms / mv == pytest.approx(0.1, rel=1e-3)
    assert found["eads"].tolist() == [0, 0, 0]
    for level in (50, 90):  # Calcium outlasts the trough.
        ends = (found[f"catd{level}"] + found["activation_time"]) / ms
        assert ends == pytest.approx(np.array([250, 700, 1100]) + 25 + 3 * level, abs=0.01)


def test_a_cycle_is_from_the_last_upstroke_and_alternans_from_the_last_stimulus():
    voltage = -80 + spike(105) + spike(405, fall=150) + spike(1005)
    found = cc.biomarkers((TIME, voltage), stimuli=[100, 400, 700, 1000])
    assert found["cycle_length"] == pytest.approx([np.nan, 300, np.nan, 600], abs=0.01, nan_ok=True)
    assert found["alternans"] == pytest.approx([np.nan, 45, np.nan, np.nan], abs=0.01, nan_ok=True)
    own = cc.biomarkers((TIME, own_beats(250, 700, 1150)), stimuli=[249, 1149])
    assert own["cycle_length"][1] == pytest.approx(450, abs=1)


def test_a_stimulus_is_no_diastolic_depolarisation():
    corners = [(0, -80), (100, -80), (101, 40), (300, -79), (900, -80), (901, -50), (901.5, 40), (1100, -80)]
    found = cc.biomarkers((TIME, np.interp(TIME, *zip(*corners))))
    assert found["diastolic_slope"][1] == pytest.approx(-1 / 600)


DOME = [(0, -80), (100, -80), (101, 40), (120, 0), (170, 20), (400, -20)]
PLAIN = [(0, -80), (100, -80), (101, 40), (400, -20)]


@pytest.mark.parametrize(
    ("corners", "stimuli", "eads"),
    [
        ([*DOME, (600, -80)], [], 0),
        ([*DOME, (450, 0), (600, -25), (650, -20), (900, -80)], [], 2),
        ([*PLAIN, (450, 50), (900, -80)], [], 1),  # Higher than the spike, and with no dome before it.
        ([*PLAIN, (450, 0), (600, -20), (650, -10)], [], 2),  # It never repolarises.
        ([*PLAIN, (402, 0), (900, -80)], [100, 400], 0),
        ([*PLAIN, (600, -80), (700, -70), (800, -80)], [], 0),  # A delayed one.
        ([(0, -80), (100, -80), (101, 40), (130, -40), (150, -25), (250, -80)], [], 1),  # As in a mouse.
    ],
)
@pytest.mark.parametrize("ms", [1, 1e-3])
def test_early_afterdepolarisations(corners, stimuli, eads, ms):
    found = cc.biomarkers((ms * TIME, np.interp(TIME, *zip(*corners))), stimuli=ms * np.array(stimuli))
    assert found["eads"][0] == eads


@pytest.mark.parametrize("memory", [1, 8])
def test_noise_moves_no_biomarker_far_and_makes_no_afterdepolarisation(memory):
    second = [(at + 700, v) for at, v in [*DOME, (450, -5), (700, -80)]]
    clean = np.interp(TIME, *zip(*DOME, (500, -80), *second))
    noise = np.convolve(np.random.RandomState(0).randn(len(TIME)), np.ones(memory) / memory**0.5, "same")
    found, expected = (cc.biomarkers((TIME, v), stimuli=[99, 799]) for v in (clean + 1.5 * noise, clean))
    assert found["eads"].tolist() == expected["eads"].tolist() == [0, 1]
    for name, error in {"apd90": 4, "apd50": 4, "rest": 2, "peak": 3, "cycle_length": 1}.items():
        assert found[name] == pytest.approx(expected[name], abs=error, nan_ok=True), name


def test_clean_arrays_give_what_their_trace_does():
    trace = cc.compile("luo_rudy_1991").simulate(2000)
    found = cc.biomarkers((trace.time, trace.voltage), calcium=trace["Cai"], stimuli=trace.stimuli)
    np.testing.assert_equal(found, cc.biomarkers(trace))
    assert found["eads"].tolist() == [0, 0]  # Its beats have a spike and a dome.


@pytest.mark.parametrize(
    ("arguments", "more", "message"),
    [
        ((TIME, TIME), {}, "a pair of arrays"),
        (((TIME, TIME[1:]),), {}, "the potential must have shape"),
        (((TIME[::-1], TIME),), {}, "must increase"),
        (((TIME, TIME * np.nan),), {}, "finite"),
        ((([0], [0]),), {}, "two samples"),
        (((TIME, TIME),), {"calcium": "Cai"}, "calcium must be real"),
        (((TIME, TIME),), {"stimuli": [2000]}, "same units"),
    ],
)
def test_bad_arrays(arguments, more, message):
    with pytest.raises(cc.Error, match=message):
        cc.biomarkers(*arguments, **more)
