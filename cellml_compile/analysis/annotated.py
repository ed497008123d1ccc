"""What a model's annotations offer to other programs: parameters to set, and outputs to read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from cellml_compile.analysis.equations import constant_names
from cellml_compile.cellml.annotations import DERIVED, HAS_TERM, MODIFIABLE
from cellml_compile.errors import Diagnostic, Place
from cellml_compile.model.model import Model


class Offer(NamedTuple):
    parameters: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    """Both sorted. A variable with an ontology term is one or the other, unless it is time or a state."""
    terms: Mapping[str, str] = {}
    """Each ontology term's variable."""
    warnings: tuple[Diagnostic, ...] = ()


def offer(model: Model) -> Offer:
    def marked(mark: str) -> set[str]:
        return {name for name, given in model.marks if given == mark and name in model.variables}

    constants, with_term = constant_names(model), marked(HAS_TERM)
    changing = model.equations.keys() - constants
    parameters = sorted((marked(MODIFIABLE) | with_term) & constants)
    outputs = sorted(marked(DERIVED) | (with_term & changing))
    terms = {term: alias.target for term, alias in sorted(model.aliases.items()) if "." not in term}
    faults = [
        (
            model.variables[name].place,
            f"{name} is marked as modifiable, but changes during a run, so it is no parameter",
        )
        for name in sorted(marked(MODIFIABLE) & changing)
    ]
    if not parameters and not outputs:
        faults.append((Place(model.path), "no variable is annotated as a parameter or an output"))
    warnings = tuple(Diagnostic(place, message, "", "warning") for place, message in faults)
    return Offer(tuple(parameters), tuple(outputs), terms, warnings)
