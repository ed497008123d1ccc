"""Libraries of others that generated C can call, through the addresses in `job->hooks`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from cellml_compile.runtime import sundials


class Hooks(NamedTuple):
    distribution: str
    """What pip installs it by."""
    addresses: Callable[[], tuple[int, ...]]
    """Of its functions, in the order that the method's template declares."""


HOOKS: Mapping[str, Hooks] = {"SUNDIALS": Hooks("scikit-sundae", sundials.addresses)}
"""By the name that a method declares, and its manifest repeats."""
