"""An adaptive method on random stiff systems, at every sample, against closed forms and scipy.

python benchmarks/properties.py [--draws 1000] [--method cvode] [KIND ...]
"""

from __future__ import annotations

import argparse
import importlib
import math
import sys
import warnings
from pathlib import Path

import numpy as np

import cellml_compile as cc


def main() -> int:
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    systems = importlib.import_module("tests.random_systems")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"of {', '.join(systems.KINDS)}")
    parser.add_argument("--draws", type=int, default=1000, help="of each kind")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--method", default="rosenbrock", choices=["rosenbrock", "cvode"])
    given = parser.parse_args()
    if unknown := set(given.kinds) - set(systems.KINDS):
        parser.error(f"there is no kind {', '.join(sorted(unknown))}")
    warnings.simplefilter("error", cc.AccuracyWarning)
    wrong = 0
    for kind in given.kinds or systems.KINDS:
        errors = {}
        for seed in range(given.first, given.first + given.draws):
            try:
                errors[seed] = systems.KINDS[kind](given.method, seed)
            except (cc.Error, cc.AccuracyWarning) as error:
                print(f"{kind}, seed {seed}: {error}", flush=True)
                errors[seed] = math.inf
        failed = [seed for seed, error in errors.items() if not error < systems.MOST[kind]]
        found, wrong = list(errors.values()), wrong + len(failed)
        verdict = f"{len(failed)} over {systems.MOST[kind]:g}" + (f", seeds {failed[:12]}" if failed else "")
        print(f"{kind}: median {np.median(found):.1e}, worst {np.max(found):.1e}; {verdict}", flush=True)
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
