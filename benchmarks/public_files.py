"""Counts the public CellML files that load and match Myokit's rates, or get the right verdict from `check`.

Rates are evaluated from the loaded equations, or with `--build` by the compiled code. It fails if any file gives
a traceback, or if one that the peer runs is refused or differs with no known reason.
"""

from __future__ import annotations

import math
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cellml_compile as cc
from benchmarks import in_myokit, peers
from benchmarks.cache import digest, folder, remembered
from benchmarks.models import files, folders, hint
from benchmarks.needs import Missing
from benchmarks.timing import Effort, Table
from cellml_compile.errors import Error
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import symbol
from cellml_compile.expr.walk import Rewriter
from cellml_compile.model.check import check_file
from cellml_compile.model.load import load_model
from cellml_compile.model.model import Model

CONFORMANCE_FOLDERS = ("valid", "invalid")
INVALID_FOLDERS = ("invalid", "duplicate_connections", "unit_deca", "units_empty")
_TIME_UNCONVERTED = "Myokit does not convert time between components; libOpenCOR disagrees with it too"
_INVENTED_ZERO = "the file gives a parameter no value, and Myokit makes it 0"
_GUESS_AS_VALUE = "a state starts from a variable that an equation determines; libOpenCOR takes its guess"
PEER_ERRORS = {
    "2f6d6b960ccf56dc": _TIME_UNCONVERTED,  # ICC_SMC_Neuro
    "2efe642fe81098fa": _TIME_UNCONVERTED,  # test
    "aa770aa47c4c5f58": _TIME_UNCONVERTED,  # libCellML's cellml_unit_scaling_voi_indirect
    "ec930abf3fa9280d": _INVENTED_ZERO,  # bertram_sherman_2004
    "12f9f3e0996c49aa": _INVENTED_ZERO,  # fink_slepchenko_loew_1999
    "ee299b1f441ce25c": _INVENTED_ZERO,  # grossman_feinberg_kuznetsov_dimitrov_paul_1998
    "1f6c584f53f0835c": _GUESS_AS_VALUE,  # OpenCOR's parabola_variant_dae_model
    "7a68e56c71da3a32": _GUESS_AS_VALUE,  # libCellML's variable_initialised_using_another_variable
}
"""Files that a peer gets wrong, by their digest, and why."""

Start = dict[str, tuple[float, float]]
"""Each state's initial value, and its rate there."""


@dataclass(frozen=True)
class Outcome:
    verdict: str
    detail: str = ""


def evaluated_start(model: Model) -> Start:
    inline = Rewriter()
    for name, node in model.equations.items():
        inline.images[symbol(name)] = inline(node)
    initial = evaluate(map(inline, model.initial.values()), {})
    point = dict(zip(map(symbol, model.initial), initial)) | {symbol(model.time or ""): 0.0}
    rates = evaluate(map(inline, model.rates.values()), point)
    return {name: (float(y), float(f)) for name, y, f in zip(model.rates, initial, rates)}


def compiled_start(stepper: Any) -> Start:
    initial = stepper.initial_state()
    rates = stepper.rhs(0, initial)
    return {name: (float(y), float(f)) for name, y, f in zip(stepper.state_names, initial, rates)}


def built_start(model: Model) -> Start:
    return compiled_start(cc.compile(model.path, units="file"))


def close(ours: float, theirs: float | None) -> bool:
    if theirs is None or math.isnan(theirs):
        return not math.isfinite(ours)
    return math.isclose(ours, theirs, rel_tol=1e-7, abs_tol=1e-12)


def compare(model: Model, start: Start, reference: Mapping[str, Any]) -> Outcome:
    if len(start) != len(reference["states"]):
        return Outcome("differs", f"{len(start)} states, not {len(reference['states'])}")
    for name, *theirs in zip(reference["states"], reference["initial"], reference["dydt"]):
        if alias := model.aliases.get(name):
            value, rate = start.get(alias.target, (math.nan, math.nan))
            ours = (alias.factor * value + alias.offset, alias.factor * rate)
        elif name in start:
            ours = start[name]
        else:
            return Outcome("differs", f"no state {name}")
        if not all(map(close, ours, theirs)):
            return Outcome("differs", f"{name} and its rate are {ours}, not {tuple(theirs)}")
    return Outcome("matches")


def try_model(path: Path, reference: Mapping[str, Any], start_of: Callable[[Model], Start]) -> Outcome:
    try:
        model = load_model(str(path))
        start = start_of(model)
    except Error as error:
        verdict = "refused, though the peer reads it" if "states" in reference else "refused, as by the peer"
        return Outcome(verdict, " ".join(str(error).splitlines()[:2]).removeprefix(str(path)))
    except Exception:
        return Outcome("traceback", traceback.format_exc())
    if "states" not in reference:
        return Outcome("loads, with no reference" if model.rates else "loads, with no ODE")
    return compare(model, start, reference)


def judge(path: Path, outcome: Outcome) -> tuple[Outcome, bool]:
    """The outcome, with what is known of the peers' errors, and whether it is a failure."""
    reason = PEER_ERRORS.get(digest(path))
    if reason and outcome.verdict.startswith("refused" if reason == _INVENTED_ZERO else "differs"):
        return Outcome(f"{outcome.verdict}, and the peer is wrong", reason), False
    return outcome, outcome.verdict in ("traceback", "differs", "refused, though the peer reads it")


def physiome_files(effort: Effort) -> dict[str, Path]:
    """The chosen files, each content once, by their paths within the folder."""
    distinct = {digest(path): path for path in reversed(files("physiome"))}
    named = {str(path.relative_to(folders["physiome"])): path for path in sorted(distinct.values())}
    return {name: named[name] for name in effort.some(named)}


def myokit_start(path: Path) -> dict[str, Any]:
    kept = folder() / f"starts-myokit-{peers.version('myokit')}" / f"{digest(path)}.json"
    return remembered(kept, lambda: in_myokit.start(path))


def physiome(effort: Effort, build: bool, verbose: bool) -> Table:
    counts: Counter[str] = Counter()
    table, slowest, in_peer = Table(["Files", "Count"]), (0.0, ""), 0
    for name, path in physiome_files(effort).items():
        reference, began = myokit_start(path), time.perf_counter()
        outcome, failed = judge(path, try_model(path, reference, built_start if build else evaluated_start))
        slowest = max(slowest, (time.perf_counter() - began, name))
        table.require(not failed, f"{name}: {outcome.verdict}: {outcome.detail}")
        if verbose and outcome.detail:
            print(f"{name}: {outcome.verdict}: {outcome.detail}", file=sys.stderr)
        counts[outcome.verdict] += 1
        in_peer += bool(reference)
    loaded = sum(n for verdict, n in counts.items() if not verdict.startswith(("refused", "traceback")))
    table.add("All", str(counts.total()))
    table.add("Myokit gives their rates", str(in_peer))
    table.add(f"{'Compile' if build else 'Load'} here", str(loaded))
    for verdict, count in counts.most_common():
        table.add(f"Outcome: {verdict}", str(count))
    table.notes.append(f"The slowest is {slowest[1]}, at {slowest[0]:.2f} s.")
    return table


def _conformance_files() -> dict[str, Path]:
    """Of CellML 1.0. A clone holds a set for each version, with a subfolder for each kind of file."""
    found = files("conformance")
    roots = {path.parent.parent for path in found}
    sets = [root for root in roots if all((root / name).is_dir() for name in CONFORMANCE_FOLDERS)]
    if not sets:
        raise Missing(f"{folders['conformance']} has no folders valid and invalid. {hint('conformance')}")
    root = min(sets, key=lambda each: (not each.name.endswith("1_0"), each))
    return {f"{path.parent.name}/{path.name}": path for path in found if path.parent.parent == root}


def conformance(effort: Effort) -> Table:
    table, paths, right = Table(["Files", "Right verdicts", "Share"]), _conformance_files(), 0
    for name in (names := effort.some(paths)):
        try:
            valid = all(fault.severity != "error" for fault in check_file(str(paths[name])))
        except Exception:
            table.require(False, f"{name}: {traceback.format_exc()}")
            continue
        if valid == (paths[name].parent.name in INVALID_FOLDERS):
            print(f"{name}: judged {'valid' if valid else 'invalid'}", file=sys.stderr)
        else:
            right += 1
    table.add(str(len(names)), str(right), f"{right / len(names):.1%}")
    return table
