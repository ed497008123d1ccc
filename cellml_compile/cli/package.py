"""Compile a CellML model into a Python package that holds its C and a fast stepper."""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path

from cellml_compile.cli import arguments
from cellml_compile.cli.terminal import tell


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_model(parser)
    arguments.add_method(parser)
    parser.add_argument(
        "--dt", metavar="H", type=arguments.positive, help="the step of runs that are given none"
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        type=Path,
        default=Path("generated"),
        help="where the package goes (generated)",
    )
    parser.add_argument("--name", help="the package's name (<file stem>_<method>)")
    parser.add_argument(
        "--expose", metavar="VAR", action="append", default=[], help="a constant that the package leaves open"
    )
    parser.add_argument(
        "--dump", metavar="DIR", type=Path, help="write out the record between each two stages"
    )


def run(args: argparse.Namespace) -> int:
    from cellml_compile import compiler, searches
    from cellml_compile.package_files import write_package
    from cellml_compile.runtime.failures import bad_start
    from cellml_compile.settings import read_settings

    path = compiler.model_path(args.model)
    asked = read_settings(
        path, **arguments.compile_choices(args), expose=args.expose, name=args.name, dt=args.dt
    )
    model = compiler.load(path)
    for warning in model.warnings:
        tell(str(warning))
    settings = searches.settled(model, asked)
    if (settings.method, settings.options.keys()) != (asked.method, asked.options.keys()):
        tell(f"chose {shlex.join(searches.flags(settings))}")
    library = compiler.built(model, settings, args.dump)
    if fault := bad_start(library):
        tell(f"warning: the model cannot run from its initial state\n  {fault}")
    print(write_package(model, library, args.output))
    return 0
