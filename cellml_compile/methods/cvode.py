"""CVODE of SUNDIALS (Hindmarsh et al. 2005): backward differentiation of orders 1 to 5, with a dense LU."""

from __future__ import annotations

from collections.abc import Mapping

from cellml_compile.analysis.system import System
from cellml_compile.kernel.routines import Program, Routine
from cellml_compile.methods.common.adaptive import jacobian_entries, jacobian_labels, rates_routine
from cellml_compile.methods.options import Choice
from cellml_compile.methods.registry import adaptive_method

JACOBIAN = Choice("jacobian", ("analytic", "numerical"))


@adaptive_method("cvode", order=5, options=[JACOBIAN], work=100, hooks="SUNDIALS", keeps_solver=True)
def cvode(system: System, options: Mapping[str, object]) -> Program:
    """`places` says where each entry of `jacobian` goes in a matrix that is stored by columns."""
    rates = rates_routine(system)
    routines, entries = {"rates": rates}, {}
    if options[JACOBIAN.name] == "analytic" and (entries := jacobian_entries(system)):
        labels = jacobian_labels(system)
        routines["jacobian"] = Routine(rates.inputs, tuple(entries.values()), optimise=True, labels=labels)
    places = [column * len(rates.outputs) + row for row, column in entries]
    return Program("cvode.c.j2", routines, {"places": places})
