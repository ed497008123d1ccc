"""What studies and commands may know of a stepper or a trace, beyond the names that are kept for users."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cellml_compile.runtime.builds import Variants
    from cellml_compile.runtime.manifest import Manifest
    from cellml_compile.runtime.names import Names
    from cellml_compile.runtime.stepper import Stepper
    from cellml_compile.runtime.trace import Trace


def manifest_of(source: Stepper | Trace) -> Manifest:
    """What is known of the model and of how it was built."""
    return source._manifest


def variants_of(stepper: Stepper) -> Variants:
    """The stepper's library, and the means to build it with other constants exposed."""
    return stepper._variants


def names_of(stepper: Stepper) -> Names:
    """Resolves any name of a variable."""
    return stepper._variants.base.names


def unaudited(stepper: Stepper) -> Stepper:
    """The same stepper for a study that judges its runs itself. They check ranges, but not their steps' error."""
    twin = object.__new__(type(stepper))
    vars(twin).update(_opened=stepper._variants, _audits=False)
    return twin


def step_of(trace: Trace) -> float:
    """The fixed step of its run, or 0."""
    return trace._step
