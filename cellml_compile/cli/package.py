"""Compile a CellML model into a Python package that holds its C and a fast stepper, or into C alone."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from cellml_compile.cli import arguments
from cellml_compile.cli.terminal import tell
from cellml_compile.errors import UsageError
from cellml_compile.resources import PACKAGE, locate_model

if TYPE_CHECKING:
    from cellml_compile.model.model import Model
    from cellml_compile.settings import Settings


class _PrintCMakeDir(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print((PACKAGE / "cmake").as_posix())
        parser.exit()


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
        "--expose-annotated",
        action="store_true",
        help="leave open the constants that the file annotates, and offer its derived quantities as outputs",
    )
    parser.add_argument(
        "--dump", metavar="DIR", type=Path, help="write out the record between each two stages"
    )
    parser.add_argument(
        "--source-only",
        action="store_true",
        help="build nothing, and write DIR/NAME.c, NAME.h and the depfile NAME.c.d, for a C or C++ program",
    )
    parser.add_argument(
        "--language",
        choices=("c", "opencl", "cuda"),
        help="with --source-only, write NAME.c (the default), or kernels of fixed steps in NAME.cl or NAME.cu",
    )
    parser.add_argument(
        "--cmake-dir", action=_PrintCMakeDir, nargs=0, help="print the folder of the CMake package and exit"
    )


def _settled(path: str, asked: Settings, args: argparse.Namespace) -> tuple[Model, Settings]:
    from cellml_compile.pipeline.metadata import offered
    from cellml_compile.search import settle

    model = arguments.load(args, path)
    for warning in (*model.warnings, *offered(model, asked).warnings):
        tell(str(warning))
    settings = settle.settled(model, asked)
    if settle.is_open(asked):
        tell(settle.report(settings))
    return model, settings


def _write_sources(path: str, asked: Settings, args: argparse.Namespace) -> None:
    from cellml_compile.export.c_source import SourceFiles

    files = SourceFiles(args.output, asked.name, args.language or "c")
    with files.all_or_none():
        files.write(*_settled(path, asked, args), args.dump)
    print(files.paths[0])


def _write_package(path: str, asked: Settings, args: argparse.Namespace) -> None:
    from cellml_compile.export.python_package import write_package
    from cellml_compile.pipeline import libraries
    from cellml_compile.runtime.failures import bad_start

    model, settings = _settled(path, asked, args)
    library = libraries.built(model, settings, args.dump)
    if fault := bad_start(library):
        tell(f"warning: the model cannot run from its initial state\n  {fault}")
    print(write_package(model, library, args.output))


def run(args: argparse.Namespace) -> int:
    from cellml_compile.settings import read_settings

    if args.language not in (None, "c") and not args.source_only:
        raise UsageError(
            f"--language {args.language} needs --source-only\n"
            '  From Python, any stepper with fixed steps runs on a GPU: stepper.cells(n, device="opencl").'
        )
    path, choices = locate_model(args.model), arguments.compile_choices(args)
    choices |= {"expose": args.expose, "expose_annotated": args.expose_annotated}
    asked = read_settings(path, **choices, name=args.name, dt=args.dt)
    (_write_sources if args.source_only else _write_package)(path, asked, args)
    return 0
