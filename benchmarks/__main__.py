"""Measures speed and accuracy on public models, and prints Markdown. Run it from the root of the checkout.

  pip install -e '.[bench]'        (Myokit also needs SUNDIALS, such as Debian's libsundials-dev)
  git clone https://github.com/Chaste/cellml ../cellml
  python -m benchmarks grl1 --models ../cellml

Myokit makes each model's reference trace on first use. References and peers are kept in
cellml-compile-benchmarks in your cache folder: delete that after a change of compiler or processor.
The exit status is 1 if a result is wrong, and 2 if something that is needed is missing.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks import models
from benchmarks.needs import Missing, Wrong, require_package
from benchmarks.sections import GROUPS, SECTIONS, SPEED, Section

_ALL_OF_SPEED = Section("", f"runs {', '.join(SPEED)}", has_cases=False)


def _listing() -> str:
    lines = ["sections (SECTION --help gives its options; * needs no folder):"]
    for title, group in GROUPS.items():
        lines += ["", f"  {title}"]
        lines += [f"    {name + ' *' * (not each.folders):22}{each.summary}" for name, each in group.items()]
    return "\n".join([*lines, "", *map(models.hint, models.SOURCES)])


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        usage="%(prog)s SECTION [NAME ...] [--models FOLDER] [--quick]",
        description=__doc__,
        epilog=_listing(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("section", metavar="SECTION", choices=[*SECTIONS, "speed"], help="one of those below")
    return parser


def _section_parser(name: str, section: Section) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks {name}", description=section.summary)
    if section.has_cases:
        parser.add_argument("only", nargs="*", metavar="NAME", help="run the models whose names contain this")
    else:
        parser.set_defaults(only=[])
    for source, what in models.SOURCES.items():  # All are accepted, so that one line serves every section.
        shown = what if source in section.folders else argparse.SUPPRESS
        parser.add_argument(f"--{source}", metavar="FOLDER", type=Path, help=shown)
    parser.add_argument("--quick", action="store_true", help="one model, and fewer rounds")
    for flag, settings in section.options.items():
        parser.add_argument(flag, **settings)
    return parser


def _require(section: Section) -> None:
    for source in section.folders:
        if source == section.folders[0] or source in models.folders:
            models.files(source)
    for package in section.packages:
        require_package(package)


def _run(sections: dict[str, Section], arguments: argparse.Namespace) -> bool:
    from benchmarks.timing import Effort

    good = True
    for name, section in sections.items():
        keys = [flag.removeprefix("--").replace("-", "_") for flag in section.options]
        began, options = time.perf_counter(), {key: getattr(arguments, key) for key in keys}
        result = section.function()(Effort(arguments.quick, arguments.only), **options)
        print(*filter(None, [f"## {name}", str(result), section.note]), sep="\n\n", end="\n\n", flush=True)
        print(f"({name} took {time.perf_counter() - began:.0f} s)", file=sys.stderr)
        good &= result.good
    return good


def main(words: list[str]) -> int:
    if words and not words[0].startswith("-"):
        name = _parser().parse_args(words[:1]).section
    elif not words or {"-h", "--help"} & set(words):
        _parser().print_help()
        return 0 if words else 2
    else:
        _parser().error("name a section first; --help lists them")
    arguments = _section_parser(name, SECTIONS.get(name, _ALL_OF_SPEED)).parse_intermixed_args(words[1:])
    sections = {name: SECTIONS[name]} if name in SECTIONS else SPEED
    models.folders.clear()
    models.folders.update({key: folder for key in models.SOURCES if (folder := getattr(arguments, key))})

    from cellml_compile import Error

    try:
        for section in sections.values():
            _require(section)
        return int(not _run(sections, arguments))
    except (Missing, Wrong, Error, OSError, subprocess.CalledProcessError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, Missing) else 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = (
        "1"  # Its idle threads spin, which would count as our processor time.
    )
    sys.exit(main(sys.argv[1:]))
