"""Saves models, and compares each file with its original: here, in Myokit and in libCellML.

python -m tests.saved_models FOLDER...   # every .cellml file in them; minutes for hundreds
"""

import math
import sys
import tempfile
import warnings
from collections import Counter
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import cellml_compile as cc
from cellml_compile.analysis.stimulus import Stimuli
from cellml_compile.model.check import check_file
from cellml_compile.model.load import load_model
from cellml_compile.model.save.names import identifier
from tests.cellml_text import values


def saved_name(name):
    return ".".join(map(identifier, name.split(".", 1))) if name else name


def agree(a, b, tolerance):
    return math.isclose(a, b, rel_tol=tolerance, abs_tol=tolerance * 1e-5) or (
        math.isnan(a) and math.isnan(b)
    )


def roles(model):
    stimulus = model.voltage and Stimuli(model).own()
    names = [saved_name(model.voltage), stimulus and saved_name(stimulus.variable)]
    return *names, model.tentative, model.mv_per_voltage_unit, model.ms_per_time_unit


def differences(model, path):
    """Between a model and the file that it was saved to, at the start and away from it."""
    faults = [str(fault) for fault in check_file(path) if fault.severity == "error"]
    saved = load_model(str(path))
    names = {name: saved.find(saved_name(name)).target for name in model.states}
    moved = {name: 1.01 * model[name].value + 1e-5 for name in model.states}
    tolerance = 1e-12 if model.iterated else 1e-13  # Newton's method may now start from another point.
    for state, time in (({}, 0.0), (moved, 10.3)):
        ours = values(model, state | {model.time: time})
        theirs = values(saved, {names[name]: x for name, x in state.items()} | {saved.time: time})
        for name, other in names.items():
            if not (
                agree(ours[name], theirs[other], 0)
                and agree(ours[f"d({name})"], theirs[f"d({other})"], tolerance)
            ):
                faults.append(f"{name} differs at time {time}")
    return faults + ["the roles differ"] * (roles(model) != roles(saved))


def myokit_rates(path):
    import myokit.formats

    read = myokit.formats.importer("cellml").model(str(path))
    return sorted(read.evaluate_derivatives(ignore_errors=True))


def libcellml_errors(path, strict=True):
    import libcellml

    parser, analyser = libcellml.Parser(strict), libcellml.Analyser()
    analyser.analyseModel(parser.parseModel(Path(path).read_text(errors="replace")))  # It validates too.
    return [each.error(at).description() for each in (parser, analyser) for at in range(each.errorCount())]


def _libcellml_objects(path, strict=True):
    """In a process of its own, as libCellML can crash."""
    with ProcessPoolExecutor(1) as pool:
        try:
            return bool(pool.submit(libcellml_errors, path, strict).result())
        except BrokenProcessPool:
            return None


def _verdicts(original, path):
    try:
        model = load_model(str(original))
    except cc.Error:
        return ["does not load"]
    model.save(path)
    verdicts = ["FAILS here" if differences(model, path) else "same here"]
    before = None
    with suppress(Exception):
        before = myokit_rates(original)
    if before is not None:
        after, start = myokit_rates(path), values(model)
        ours = sorted(start[f"d({name})"] for name in model.states)
        same, right = (
            len(x) == len(after) and all(agree(a, b, 1e-9) for a, b in zip(x, after)) for x in (before, ours)
        )
        verdicts.append(
            "same in Myokit" if same else "Myokit now has our rates" if right else "FAILS in Myokit"
        )
    if (objects := _libcellml_objects(path)) is False:
        return [*verdicts, "libCellML analyses it"]
    if _libcellml_objects(original, strict=False) is False:
        return [*verdicts, "FAILS in libCellML"]
    return [
        *verdicts,
        f"libCellML {'refuses' if objects else 'crashes on'} it, and fails on the original too",
    ]


def main(folders):
    warnings.simplefilter("ignore")
    counts = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for original in sorted(path for folder in folders for path in Path(folder).rglob("*.cellml")):
            counts.update(verdicts := _verdicts(original, Path(scratch, "saved.cellml")))
            print(f"{original.name}: {', '.join(verdicts)}", flush=True)
    print(*(f"| {verdict} | {count} |" for verdict, count in counts.items()), sep="\n")
    return any(verdict.startswith("FAILS") for verdict in counts)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
