"""Which method and tolerances stand for the algorithm that a simulation names by its KiSAO term."""

from __future__ import annotations

import math
from dataclasses import dataclass

from cellml_compile.cellml import numbers
from cellml_compile.cellml.sedml.records import Algorithm
from cellml_compile.errors import CellMLError, Diagnostic

_RTOL, _ATOL, _LARGEST_STEP, _STEP = 209, 211, 467, 483
_FIXED = {30: "euler", 301: "rk2", 32: "rk4"}
_CONTROLLED = {19, 33, 71, 86, 87, 88, 89, 94, 280, 283, 288, 304, 355, 433, 496, 560, 694}
"""Solvers that control their error, such as CVODE and LSODA. Any such gives the same result, to its tolerances."""
_ROOT_FINDERS = {282, 407, 408, 568, 569}
_INNER = {219, 220, 415, 475, 476, 477, 478, 479, 480, 481, 486}
"""Parameters of those solvers' workings, such as their orders and linear solvers."""
_RTOLS = 1e-14, 0.1


@dataclass(frozen=True)
class SolverChoice:
    """Steps are in the model's units. None leaves a choice to the stepper."""

    method: str | None
    step: float | None
    largest_step: float | None
    rtol: float | None
    atol: float | None
    """In the states' own units."""
    note: str
    warnings: tuple[Diagnostic, ...]


def solver_for(algorithm: Algorithm, is_overridden: bool) -> SolverChoice:
    """If the user has chosen the method, the file's is spoken of only if it may be no solver of ODEs."""
    kisao, term = algorithm.kisao, f"KISAO:{algorithm.kisao or 0:07d}"
    step, largest, rtol, atol = (_positive(algorithm, key) for key in (_STEP, _LARGEST_STEP, _RTOL, _ATOL))
    method = _FIXED.get(kisao or 0) if step and not is_overridden else None
    faults, note = [], ""
    if kisao in _CONTROLLED and not is_overridden:
        note = f"the default method stands in for {term}, with its tolerances and largest step"
    elif (
        kisao
        and kisao not in _ROOT_FINDERS | _CONTROLLED
        and not (kisao in _FIXED and (method or is_overridden))
    ):
        cause = "has no step size" if kisao in _FIXED else "is not followed"
        faults.append(f"the algorithm {term} {cause}: the equations are solved as ODEs, by another")
    if unknown := sorted(algorithm.parameters.keys() - _INNER - {_RTOL, _ATOL, _LARGEST_STEP, _STEP}):
        faults.append(
            f"these parameters are not followed: {', '.join(f'KISAO:{key:07d}' for key in unknown)}"
        )
    if note and not _INNER.isdisjoint(algorithm.parameters):
        note += ". Its other settings belong to that solver"
    if rtol and rtol != (allowed := min(max(rtol, _RTOLS[0]), _RTOLS[1])):
        faults.append(f"the relative tolerance is {allowed:g}, as {rtol:g} is out of range")
        rtol = allowed
    warnings = tuple(Diagnostic(algorithm.place, fault, "", "warning") for fault in faults)
    return SolverChoice(method, step, largest, rtol, atol, note, warnings)


def _positive(algorithm: Algorithm, key: int) -> float | None:
    """Zero stands for the solver's default."""
    if key not in algorithm.parameters:
        return None
    if (value := numbers.real(text := algorithm.parameters[key])) is None or not 0 <= value < math.inf:
        raise CellMLError.at(
            algorithm.place, f"KISAO:{key:07d} must be a number from zero up, not {text[:40]!r}"
        )
    return value or None
