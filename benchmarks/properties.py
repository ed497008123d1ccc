"""An adaptive method on random stiff systems, at every sample, against closed forms and scipy."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator

import numpy as np

import cellml_compile as cc
from benchmarks.timing import Effort, Result, tally


def _checks(effort: Effort, seeds: range, method: str) -> Iterator[tuple[bool, str]]:
    from tests.random_systems import KINDS, MOST  # Not above, as it needs what the tests need.

    warnings.simplefilter("error", cc.AccuracyWarning)
    for kind in effort.some(KINDS):
        errors = {}
        for seed in seeds:
            try:
                errors[seed] = KINDS[kind](method, seed)
            except (cc.Error, cc.AccuracyWarning) as error:
                print(f"{kind}, seed {seed}: {error}", flush=True)
                errors[seed] = math.inf
        failed, found = [seed for seed, error in errors.items() if not error < MOST[kind]], [*errors.values()]
        verdict = f"{len(failed)} over {MOST[kind]:g}" + (f", seeds {failed[:12]}" if failed else "")
        yield not failed, f"{kind}: median {np.median(found):.1e}, worst {np.max(found):.1e}; {verdict}"


def random_systems(effort: Effort, draws: int | None, first: int, method: str) -> Result:
    return tally(_checks(effort, range(first, first + (draws or (3 if effort.quick else 1000))), method))
