"""Results on the public models, against those that other implementations recorded.

By default a few models of each kind are tried. ALL_PUBLIC_RESULTS=1 tries them all, which takes minutes.
"""

import csv
import json
import math
import os
import warnings
from functools import cache

import pytest

import cellml_compile as cc
from benchmarks.public_files import evaluated_start, judge, try_model
from cellml_compile.analysis.equations import assemble
from cellml_compile.analysis.system import classify

on_request = pytest.mark.skipif(not os.environ.get("ALL_PUBLIC_RESULTS"), reason="set ALL_PUBLIC_RESULTS=1")


@pytest.mark.parametrize("kind", ["features", pytest.param("physiome", marks=on_request)])
def test_starts_match_myokit_or_libopencor(shared, kind):
    lines = (shared / "references" / f"{kind}_rates.jsonl").read_text(encoding="utf-8").splitlines()
    outcomes = {}
    for reference in map(json.loads, lines):
        path = shared / "models" / kind / reference["file"]
        outcomes[reference["file"]] = judge(path, try_model(path, reference, evaluated_start))
    assert not {file: outcome for file, (outcome, failed) in outcomes.items() if failed}
    assert sum(outcome.verdict == "matches" for outcome, _ in outcomes.values()) > len(lines) / 2


@on_request
def test_every_chain_that_was_found_numerically(shared):
    for name, chains in json.loads((shared / "references" / "chains.json").read_text()).items():
        system = classify(assemble(cc.load(shared / "models" / "cardiac" / f"{name}.cellml")))
        found = [({y.value for y in chain.states}, chain.total is not None) for chain in system.chains]
        assert all((set(chain["states"]), chain["implicit"]) in found for chain in chains), name


@pytest.mark.parametrize(
    "name",
    [
        "luo_rudy_1991",
        pytest.param("bondarenko_szigeti_bett_kim_rasmusson_2004_apical", marks=on_request),
        pytest.param("winslow_model_1999", marks=on_request),
        pytest.param("iyer_2004", marks=on_request),
    ],
)
@pytest.mark.slow
@pytest.mark.long
def test_errors_are_those_of_another_implementation_and_bad_runs_say_so(shared, name):
    with (shared / "references" / "methods.tsv").open() as stream:
        rows = [row for row in csv.DictReader(stream, delimiter="\t") if row["model"] == name]
    trace = json.loads((shared / "references" / "cardiac" / f"{name}.json").read_text())["trace"]
    path, sample = shared / "models" / "cardiac" / f"{name}.cellml", trace["sample_ms"]
    stepper = cache(lambda method: cc.compile(path, method, tables=False))
    assert rows
    for row in rows:
        expected = math.inf if row["relative_l2"] == "diverges" else float(row["relative_l2"])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                run = stepper(row["method"]).simulate(
                    sample * (len(trace["v_mv"]) - 1), float(row["dt_ms"]), sample=sample
                )
            except cc.SimulationError:
                error, said = math.inf, True
            else:
                error = cc.relative_l2(run.voltage, trace["v_mv"])
                said = any(each.category is cc.AccuracyWarning for each in caught)
        assert abs(error - expected) <= 0.25 * expected + 1e-5 if expected < 0.05 else said, (row, error)
