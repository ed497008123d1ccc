"""What Myokit makes of a CellML file. Nothing here uses cellml-compile, as its results are judged by these."""

from __future__ import annotations

import itertools
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.needs import Missing, require_package

SAMPLE = 0.1
"""Milliseconds between the samples of a reference trace."""
RTOL = 1e-10
_ATOL_SHARE = 1e-2
_MOST_OWN_ERROR = 1e-4
"""How far a trace may move, in MRMS, at ten times the tolerance."""
_AFTER_UPSTROKE = (-1.0, 0.0, 0.3, 2.0, 15.0, 100.0, 250.0)
"""Where the rates are sampled, in ms."""
_OFF_EDGE = 0.0137
"""Keeps those samples off the round times at which a stimulus switches."""


class Unusable(Missing):
    """Myokit cannot read or solve this file."""


def read(path: Path) -> Any:
    require_package("myokit")
    import myokit.formats.cellml

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return myokit.formats.cellml.CellMLImporter().model(str(path))
        except Exception as error:  # On odd files it raises errors of any kind.
            raise Unusable(f"Myokit cannot read {path.name}: {_first_line(error)}") from None


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


def simulation(*arguments: Any, kind: Any = None, **settings: Any) -> Any:
    """Builds one of that kind, or else Myokit's CVODES."""
    import myokit

    try:
        return (kind or myokit.Simulation)(*arguments, **settings)
    except myokit.CompilationError:
        raise Missing(
            "Myokit cannot build a simulation. It needs a C compiler, Python's headers and SUNDIALS (Debian's "
            "libsundials-dev, or sundials from conda-forge or Homebrew). `python -m myokit sundials` tests for them"
        ) from None


def _rates(model: Any, t: float, y: list[float]) -> list[float]:
    """By Myokit's NumPy code, as its own evaluator takes an exponential that underflows for an error."""
    import myokit.formats.python

    places: dict[Any, int] = {}
    values: dict[int, Any] = {}

    def place(name: Any) -> int:
        return places.setdefault(name, len(places))

    writer = myokit.formats.python.NumPyExpressionWriter()
    writer.set_lhs_function(lambda name: f"values[{place(name)}]")  # So no text of the file is in the code.
    for variable, value in [(model.time(), t), *zip(model.states(), y)]:
        values[place(myokit.Name(variable))] = np.float64(value)
    with np.errstate(all="ignore"):
        for equation in itertools.chain(*model.solvable_order().values()):
            if place(equation.lhs) not in values:
                found = eval(writer.ex(equation.rhs), {"numpy": np, "values": values})
                values[place(equation.lhs)] = np.float64(found)
    return [float(values[place(state.lhs())]) for state in model.states()]


def start(path: Path) -> dict[str, Any]:
    """The states, with their initial values and rates. Empty if Myokit cannot give them."""
    try:
        model = read(path)
    except Unusable:
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model.validate()
            rates = _rates(model, 0.0, initial := model.initial_values(as_floats=True))
        except Exception:
            return {}
    if not initial or not np.isfinite([initial, rates]).all():
        return {}
    return {
        "states": [y.qname() for y in model.states()],
        "initial": initial,
        "dydt": rates,
    }


def _factor(variable: Any, unit: str) -> float:
    """To that unit. A dimensionless variable is taken to be in it."""
    import myokit

    try:
        return float(myokit.Unit.conversion_factor(variable.unit(), unit).value())
    except myokit.IncompatibleUnitError:
        return 1.0


def _duration(model: Any, ms_per_time_unit: float) -> float:
    """In ms: whole seconds, of which at least a half follows the first stimulus."""
    import myokit.lib.guess

    offset = myokit.lib.guess.stimulus_current_info(model)["offset"]
    onset = 0.0 if offset is None else max(offset.eval() * ms_per_time_unit, 0.0)
    return 1000.0 * math.ceil(onset / 1000 + 0.5)


def _solve(solver: Any, rtol: float, times: np.ndarray, names: list[str]) -> np.ndarray:
    """A row for each time."""
    import myokit

    solver.reset()
    solver.set_tolerance(_ATOL_SHARE * rtol, rtol)
    try:
        with myokit.tools.capture(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            log = solver.run(times[-1] * (1 + 1e-6), log=names, log_times=times.tolist())
    except (myokit.SimulationError, ArithmeticError) as error:
        raise Unusable(f"Myokit cannot solve it: {_first_line(error)}") from None
    if not np.isfinite(rows := np.column_stack([log[name] for name in names])).all():
        raise Unusable("Myokit's solution is not finite")
    return rows


def reference(path: Path) -> dict[str, Any]:
    """The potential under the file's own stimulus, in mV and ms, and some rates along it, in the file's units."""
    model = read(path)
    import myokit.lib.guess

    voltage = myokit.lib.guess.membrane_potential(model)
    if voltage is None or not voltage.is_state():
        raise Unusable("Myokit finds no membrane potential among its states")
    ms, mv = _factor(model.time(), "ms"), _factor(voltage, "mV")
    states, duration = [y.qname() for y in model.states()], _duration(model, ms)
    solver = simulation(model)
    solver.set_max_step_size(SAMPLE / ms)  # It does not know of the stimulus, and could step over it.
    times = np.arange(round(duration / SAMPLE) + 1) * SAMPLE / ms
    trace, looser = (mv * _solve(solver, rtol, times, [voltage.qname()])[:, 0] for rtol in (RTOL, 10 * RTOL))
    own_error = math.sqrt(np.mean(((looser - trace) / (1 + np.abs(trace))) ** 2))
    if own_error > _MOST_OWN_ERROR:
        raise Unusable(f"Myokit's trace moves by {own_error:.1g} (MRMS) at ten times the tolerance")

    upstroke = SAMPLE * np.diff(trace).argmax()
    moments = np.unique(np.clip([0, *(upstroke + np.array(_AFTER_UPSTROKE))], 0, duration) + _OFF_EDGE) / ms
    samples = [
        {"t": t, "y": y, "dydt": _rates(model, t, y)}
        for t, y in zip(moments.tolist(), _solve(solver, RTOL, moments, states).tolist())
    ]
    return {
        "myokit": myokit.__version__,
        "states": states,
        "initial": model.initial_values(as_floats=True),
        "voltage": voltage.qname(),
        "ms_per_time_unit": ms,
        "mv_per_voltage_unit": mv,
        "samples": samples,
        "trace": {"sample_ms": SAMPLE, "v_mv": trace.tolist(), "own_error_mrms": own_error},
    }
