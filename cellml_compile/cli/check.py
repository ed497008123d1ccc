"""Validate CellML files, and warn of wrong units and of models that cannot be solved."""

from __future__ import annotations

import argparse
from dataclasses import replace

from cellml_compile.cli import arguments
from cellml_compile.errors import printable
from cellml_compile.resources import locate_model


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "models",
        nargs="+",
        metavar="MODEL",
        help="a CellML file, a COMBINE archive or a bundled model's name",
    )
    arguments.add_define(parser)
    parser.add_argument("--strict", action="store_true", help="count warnings as errors")


def run(args: argparse.Namespace) -> int:
    from cellml_compile.model.check import check_file

    failed = False
    for model in args.models:
        faults = check_file(locate_model(model), arguments.unique(args.define))
        errors = sum(fault.severity == "error" for fault in faults)
        for fault in faults:
            print(str(replace(fault, severity="error") if args.strict else fault))
        print(f"{printable(model)}: {_verdict(errors, len(faults) - errors, args.strict)}")
        failed |= bool(faults if args.strict else errors)
    return int(failed)


def _verdict(errors: int, warnings: int, strict: bool) -> str:
    if errors:
        counts = [errors + warnings, 0] if strict else [errors, warnings]
        return "not valid, " + " and ".join(
            _count(n, noun) for n, noun in zip(counts, ("error", "warning")) if n
        )
    if warnings and strict:
        return f"fails --strict, {_count(warnings, 'error')}"
    return f"valid, {_count(warnings, 'warning')}" if warnings else "valid"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
