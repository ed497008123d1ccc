"""Fit a model of IKr to a current that was recorded under a voltage clamp, with scipy and with PINTS.

With no file, the model itself makes the recording, under the sine-wave protocol of Beattie et al. (2018).
"""

import argparse
import importlib.util
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import cellml_compile as cc

MODEL = Path(__file__).with_name("ikr.cellml")
VOLTAGE, CURRENT, CONSTANTS = "V", "IKr", [f"p{n}" for n in range(1, 10)]
SINES = "-30 + 54*sin(0.007*(t - 2500.1)) + 26*sin(0.037*(t - 2500.1)) + 10*sin(0.19*(t - 2500.1))"
STEPS = {0: -80, 250.1: -120, 300.1: -80, 500.1: 40, 1500.1: -120, 2000.1: -80}
STEPS |= {3000.1: SINES, 6500.1: -120, 7000.1: -80}
JUMP_MV = 10  # A larger change between two samples is a step of the clamp.
SPIKE_MS = 5  # After a step, the rig's capacitance hides the current for this long.
CHANGES = [0.9, 0.85, 2, 0.9, 1.2, 1.5, 0.75, 1.15, 0.9]  # The made-up cell's constants, against the file's.
NOISE_NA = 0.025


class Experiment:
    """The model under a clamp, as a function of the logarithms of its constants. That keeps them above zero."""

    def __init__(self, stepper, clamp, times):
        self.stepper, self.times = stepper, times
        self.run = {"protocol": clamp, "sample": times, "record": [CURRENT], "start": clamp.times[0]}

    def _trace(self, logs, **more):
        values = dict(zip(CONSTANTS, np.exp(logs)))
        return self.stepper.simulate(
            self.times[-1] - self.run["start"], parameters=values, **self.run, **more
        )

    def current(self, logs):
        return self._trace(logs)[CURRENT]

    def current_and_slopes(self, logs):
        trace = self._trace(logs, sensitivities=CONSTANTS)
        return trace[CURRENT], trace.sensitivity(CURRENT) * np.exp(logs)


def file_values(stepper):
    trace = stepper.simulate(0, record=CONSTANTS)
    return np.array([trace[name][0] for name in CONSTANTS])


def made_up_recording(stepper, truth):
    experiment = Experiment(stepper, cc.Clamp(VOLTAGE, list(STEPS), list(STEPS.values())), np.arange(8000.0))
    noise = np.random.default_rng(0).normal(0, NOISE_NA, len(experiment.times))
    return experiment, experiment.current(np.log(truth)) + noise


def read_recording(stepper, path):
    """The clamp holds each recorded potential until the next, as a rig does."""
    times, voltage, current = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True, ndmin=2)
    kept = np.isfinite(current)
    for step in times[1:][np.abs(np.diff(voltage)) > JUMP_MV]:
        kept &= (times < step) | (times > step + SPIKE_MS - 1e-6)
    return Experiment(stepper, cc.Clamp(VOLTAGE, times, voltage), times[kept]), current[kept]


def fit_with_scipy(experiment, recorded, first):
    def residuals(logs):
        try:
            return experiment.current(logs) - recorded
        except cc.SimulationError:  # scipy then tries a shorter move.
            return np.full(len(recorded), np.inf)

    fit = least_squares(residuals, first, jac=lambda logs: experiment.current_and_slopes(logs)[1], ftol=1e-6)
    return fit.x


def fit_with_pints(experiment, recorded, first):
    import pints

    # iRprop- moves along its axes. Each of these changes the current by 1 nA (RMS), and in a way of its own.
    slopes = experiment.current_and_slopes(first)[1]
    axes = np.linalg.pinv(np.linalg.qr(slopes / np.sqrt(len(slopes)), mode="r"), 1e-4)

    class Model(pints.ForwardModelS1):
        """PINTS's optimisers and samplers take this, whether they use gradients or not."""

        def n_parameters(self):
            return len(first)

        def simulate(self, place, times):
            return experiment.current(first + axes @ place)

        def simulateS1(self, place, times):
            current, slopes = experiment.current_and_slopes(first + axes @ place)
            return current, slopes @ axes

    error = pints.MeanSquaredError(pints.SingleOutputProblem(Model(), experiment.times, recorded))
    origin, move = np.zeros(len(first)), 0.02 * np.sqrt(error(np.zeros(len(first))))
    search = pints.OptimisationController(error, origin, sigma0=move, method=pints.IRPropMin)
    search.set_function_tolerance(20, 1e-3 * move**2)
    search.set_log_to_screen(False)
    return first + axes @ search.run()[0]


def draw(experiment, recorded, curves):
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(experiment.times, recorded, color="silver", linewidth=0.5, label="recording")
    for label, logs in curves.items():
        axes.plot(experiment.times, experiment.current(logs), linewidth=1, label=label)
    axes.set(xlabel="time (ms)", ylabel="current (nA)")
    axes.legend()
    figure.savefig("ikr_fit.png")
    print("wrote ikr_fit.png")


def main():
    fits = {"scipy": fit_with_scipy, "pints": fit_with_pints}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "recording", nargs="?", help="a CSV file with a header: time in ms, V in mV, current in nA"
    )
    parser.add_argument("--model", default=MODEL, help="another model with V, IKr and p1 to p9")
    parser.add_argument("--only", choices=fits, help="the one optimiser to use")
    args = parser.parse_args()
    try:
        stepper = cc.compile(args.model, expose=CONSTANTS)
        first = np.log(file_values(stepper))
        found = {"start": first}
        if args.recording:
            experiment, recorded = read_recording(stepper, args.recording)
        else:
            found["truth"] = first + np.log(CHANGES)
            experiment, recorded = made_up_recording(stepper, np.exp(found["truth"]))
        experiment.current(first), experiment.current_and_slopes(first)  # The first call of each compiles.
    except cc.Error as error:
        parser.error(str(error))
    except (OSError, ValueError, IndexError) as error:
        parser.error(
            f"{args.recording} must be a CSV file with a header and three columns of numbers: {error}"
        )

    for name in [args.only] if args.only else fits:
        if not importlib.util.find_spec(name):
            print(f"{name} is not installed: pip install {name}")
            continue
        began = time.perf_counter()
        found[name] = fits[name](experiment, recorded, first)
        print(f"{name} took {time.perf_counter() - began:.2f} s")
    print(f"{'':6}", *(f"{name:>9}" for name in [*CONSTANTS, "RMS, nA"]))
    for label, logs in found.items():
        error = np.sqrt(np.mean((experiment.current(logs) - recorded) ** 2))
        print(f"{label:6}", *(f"{value:9.4g}" for value in [*np.exp(logs), error]))
    draw(experiment, recorded, found)


if __name__ == "__main__":
    main()
