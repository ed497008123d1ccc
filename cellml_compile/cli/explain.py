"""Show each state's kind and why, the Markov chains, and every variable's units."""

from __future__ import annotations

import argparse
import json
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from cellml_compile.cli import arguments
from cellml_compile.cli.terminal import table, tell
from cellml_compile.errors import Error, UsageError, printable
from cellml_compile.files import replacing
from cellml_compile.methods.options import option_text

_STANDARD_OUTPUT = Path("-")


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_model(parser)
    arguments.add_method(parser)
    parser.add_argument(
        "--equations",
        action="store_true",
        help="list every variable's equation, units, value and users instead",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument(
        "--verify",
        action="store_true",
        help="have sympy derive the kinds, the Jacobian and the generators again, and tell any difference",
    )
    parser.add_argument(
        "--latex",
        metavar="OUT.tex",
        nargs="?",
        const=_STANDARD_OUTPUT,
        type=Path,
        help="write the generator matrices and the Jacobian's diagonal as a document, here or to standard output",
    )
    parser.add_argument(
        "--plot",
        metavar="OUT.png",
        type=Path,
        help="draw each chain's state diagram here: .png, .svg or .pdf",
    )


def run(args: argparse.Namespace) -> int:
    from cellml_compile import compiler
    from cellml_compile.formats.outputs import guarded
    from cellml_compile.reports import figures

    if args.verify:
        return _verify(args)
    if args.equations:
        return _list_equations(args)
    if args.plot:
        figures.check_format(args.plot)
    if args.json and args.latex == _STANDARD_OUTPUT:
        raise UsageError("--json and --latex cannot both go to standard output: name a file after --latex")
    path, latex = compiler.model_path(args.model), None if args.latex == _STANDARD_OUTPUT else args.latex
    with guarded({"the document": latex, "the picture": args.plot}, path):
        _explain(args, path, latex)
    for output in filter(None, (latex, args.plot)):
        tell(f"wrote {output}")
    return 0


def _verify(args: argparse.Namespace) -> int:
    from cellml_compile import compiler
    from cellml_compile.pipeline import stages
    from cellml_compile.settings import read_settings
    from cellml_compile.symbolic.verify import verify

    for flag in ("latex", "plot", "equations"):
        if getattr(args, flag):
            raise UsageError(f"--verify judges the model as it stands: leave out --{flag}")
    path = compiler.model_path(args.model)
    settings, model = read_settings(path, **arguments.compile_choices(args)), arguments.load(args, path)
    for warning in model.warnings:
        tell(str(warning))
    compared, differences = verify(stages.analyse(model, settings))
    if args.json:
        print(json.dumps({"model": model.name, "compared": compared, "differences": differences}, indent=1))
    else:
        sections = _section(f"Derived again by sympy, for {model.name}", [*compared.items()])
        sections += _section("Differences", [(each,) for each in differences]) or [
            "sympy agrees on all of them."
        ]
        print("\n\n".join(sections))
    return 1 if differences else 0


def _list_equations(args: argparse.Namespace) -> int:
    from cellml_compile.reports.equations import as_data, as_text

    if other := next((flag for flag in ("latex", "plot") if getattr(args, flag)), None):
        raise UsageError(f"--equations and --{other} are different reports: ask for each by itself")
    model = arguments.load(args, args.model)
    for warning in model.warnings:
        tell(str(warning))
    print(json.dumps(as_data(model), indent=1) if args.json else as_text(model))
    return 0


def _explain(args: argparse.Namespace, path: str, latex: Path | None) -> None:
    from cellml_compile.pipeline import stages
    from cellml_compile.reports import chain_diagrams
    from cellml_compile.reports.explain import explain
    from cellml_compile.reports.latex import document
    from cellml_compile.search import settle
    from cellml_compile.settings import read_settings

    settings = read_settings(path, **arguments.compile_choices(args))
    model = arguments.load(args, path)
    for warning in model.warnings:
        tell(str(warning))
    settings = settle.settled(model, settings)
    system = stages.analyse(model, settings)
    if args.plot and not system.chains:
        raise Error(f"{args.model} has no Markov chain, so there is no state diagram to draw")
    found = explain(system, settings)
    with ExitStack() as stack:
        if latex:
            stack.enter_context(replacing(latex)).write_bytes(document(system, found["time_units"]).encode())
        if args.plot:
            chain_diagrams.draw_chains(found["chains"], stack.enter_context(replacing(args.plot)))
    if args.latex == _STANDARD_OUTPUT:
        print(document(system, found["time_units"]), end="")
    else:
        print(json.dumps(found, indent=1) if args.json else "\n\n".join(_sections(found)))


def _value(number: float | None) -> str:
    return "not finite" if number is None else f"{number:.10g}"


def _section(title: str, rows: list[tuple[Any, ...]]) -> list[str]:
    return [f"{printable(title)}\n{table(rows, '  ')}"] if rows else []


def _estimates(estimates: dict[str, Any], number: int) -> list[str]:
    keys = ("total", "splitting", "rest", "drift")
    named = [(f"split {rank}", split) for rank, split in enumerate(estimates["candidates"], 1)]
    rows: list[tuple[Any, ...]] = [
        ("", "error", "of splitting", "of the rest", "plus, per mV/ms", "products")
    ]
    for name, row in [*named, ("euler", estimates["euler"]), ("mrl", estimates["mrl"])]:
        rows.append(
            (name, *(f"{row[key]:.4g}" if key in row else "" for key in keys), row.get("products", ""))
        )
    return _section(
        f"Error estimates for chain {number}: a first-order step's error over dt^2, per ms^2, at its worst from "
        f"{estimates['from_mv']:.0f} to {estimates['to_mv']:.0f} mV",
        rows,
    )


def _transitions(transitions: list[dict[str, Any]]) -> list[tuple[Any, ...]]:
    def speed(largest: float | None) -> str:
        return "not known ahead" if largest is None else f"up to {largest:.3g} per ms"

    return [(t["from"], "->", t["to"], speed(t["largest_per_ms"])) for t in transitions]


def _split(split: dict[str, Any], occupancies: list[str], number: int) -> list[str]:
    sections = []
    for index, part in enumerate(split["fast"], 1):
        sections += _section(f"Chain {number}, fast part {index}", _transitions(part["transitions"]))
        rows = [(entry["from"], "->", entry["to"], entry["share"]) for entry in part["closed_form"]]
        sections += _section(
            f"Chain {number}, closed form of part {index}: the share that moves in a step", rows
        )
    sections += _section(f"Chain {number}, slow rest", _transitions(split["rest"]))
    if split["fast"]:
        notes = [("states", ", ".join(f"{i} {name}" for i, name in enumerate(occupancies, 1)))]
        sections += _section(f"Chain {number}, notation", [*notes, *split["notation"].items()])
    return sections


def _sections(found: dict[str, Any]) -> list[str]:
    kinds = Counter(state["kind"] for state in found["states"])
    tables = " + ".join(map(str, found["table_columns"]))
    guess = " (a guess: name it with --voltage-variable for ms and mV)"
    summary = [
        ("states", ", ".join(f"{kinds[kind]} {kind}" for kind in ("nonlinear", "gating", "markov"))),
        ("time", f"{found['time']} in {found['time_units']}" if found["time"] else "none"),
        ("voltage", (found["voltage"] or "none found") + guess * bool(found.get("voltage_is_tentative"))),
        ("stimulus", found["stimulus"] or "none found"),
        ("method", found["method"]),
        *((f"option {key}", option_text(value)) for key, value in found["options"].items()),
        ("tables", f"{tables} columns over voltage" if tables else "none"),
    ]
    sections = _section(f"Model {found['model']}", summary)
    constants = [(c["name"], _value(c["value"]), c["units"]) for c in found["constants"]]
    sections += _section("Constants", constants)
    computed = [(c["name"], c["units"], "by Newton's method" * c["iterated"]) for c in found["computed"]]
    sections += _section("Computed variables", computed)
    states = [(s["name"], _value(s["initial"]), s["units"], s["kind"], s["reason"]) for s in found["states"]]
    sections += _section("States", states)
    for number, chain in enumerate(found["chains"], 1):
        rows = [
            ("states", ", ".join(chain["states"])),
            ("restored", chain["implicit"] or "none"),
            ("transitions", len(chain["transitions"])),
            ("depends on", ", ".join(chain["depends_on"]) or "nothing"),
            ("advanced by", ": ".join(filter(None, [chain["advanced_by"], chain.get("how")]))),
        ]
        sections += _section(f"Markov chain {number}", rows)
        sections += _estimates(chain["estimates"], number) if "estimates" in chain else []
        sections += _split(chain["split"], chain["occupancies"], number) if chain.get("split") else []
    for part in (*found["method_parts"], *found["reductions"]):
        rows = [(key, option_text(value)) for key, value in part.items() if key != "title"]
        sections += _section(part["title"], rows)
    for block in found["linear_blocks"]:
        advanced = f"{block['advanced_by']}, as a chain solver would force a sum that they do not keep"
        rows = [("states", ", ".join(block["states"])), ("why", block["reason"]), ("advanced by", advanced)]
        sections += _section("Linear block that is no chain", rows)
    return sections
