"""Finds the rapid buffer approximation: a rate that is a net flux times the share that stays free."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from cellml_compile.analysis.linearity import Dependence
from cellml_compile.analysis.system import System
from cellml_compile.expr import forms
from cellml_compile.expr.derive import Differentiator
from cellml_compile.expr.node import ZERO, Node, const


class Buffered(NamedTuple):
    """A rate as `share * flux`."""

    share: Node
    """A fraction that depends on this state and on no other."""
    flux: Node
    flux_slopes: Mapping[Node, Node]
    """The derivatives of the flux by the states, where they are not zero."""


def buffered_states(system: System) -> dict[Node, Buffered]:
    rates = system.equations.rates
    dependence, slopes = Dependence(rates), Differentiator(rates)
    found = {}
    for y in rates:
        scale, factors = forms.factors(rates[y])
        alone = [item for item in factors if dependence.uses(item[0]) == dependence.bit[y]]
        flux = forms.product((item for item in factors if item not in alone), const(scale))
        is_fraction = any(exponent < 0 for _, exponent in alone)
        if is_fraction and dependence.uses(flux) & dependence.bit[y]:
            found[y] = Buffered(forms.product(alone), flux, {y: ZERO} | slopes.gradient(flux))
    return found
