"""Picks the command, and turns errors and warnings into messages and an exit status."""

from __future__ import annotations

import argparse
import errno
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext

from cellml_compile import __version__, log
from cellml_compile.cli.terminal import tell, telling_stages
from cellml_compile.errors import AccuracyWarning, CellMLError, Error, ModelWarning, UsageError, did_you_mean
from cellml_compile.resources import locate_model

COMMANDS = ("run", "explain", "compare", "stiffness", "population", "tissue", "check", "models", "doctor")
"""Each is a module here, with `configure(parser)` and `run(args)`. With none of them, the model is compiled."""


def _overview() -> str:
    lines = ["other commands, each with its own --help:"]
    for name in COMMANDS:
        summary = (importlib.import_module(f"{__package__}.{name}").__doc__ or "").partition("\n")[0]
        lines.append(f"  cellml-compile {name:<10} {summary}")
    return "\n".join(lines)


def _dispatch(words: list[str]) -> int:
    if words[1:] and words[0] == "--verbose" and words[1] in COMMANDS:
        words = [words[1], words[0], *words[2:]]
    name = words[0] if words and words[0] in COMMANDS else ""
    command = importlib.import_module(f"{__package__}.{name or 'package'}")
    parser = argparse.ArgumentParser(
        prog=f"cellml-compile {name}".strip(),
        description=command.__doc__,
        epilog=None if name else _overview(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    command.configure(parser)
    parser.add_argument("--verbose", action="store_true", help="tell each stage of the work and its time")
    if not name:
        parser.add_argument("--version", action="version", version=f"cellml-compile {__version__}")
        if not words:
            parser.print_help(sys.stderr)
            return 2
        mistyped = words[0].isalpha() and not os.path.exists(locate_model(words[0]))
        if mistyped and (hint := did_you_mean(words[0], COMMANDS)):
            parser.error(f"{words[0]} is neither a command nor a model. {hint}")
    args = parser.parse_args(words[bool(name) :])
    with telling_stages() if args.verbose else nullcontext(), log.stage(f"the command {name}".strip()):
        status: int = command.run(args)
    sys.stdout.flush()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """0 for success, 1 for a bad model or a failed run, 2 for bad usage, 130 after Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", AccuracyWarning)
        warnings.simplefilter("ignore", ModelWarning)  # Commands print these themselves, with their places.
        warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
        try:
            return _dispatch(list(sys.argv[1:] if argv is None else argv))
        except Error as error:
            tell(str(error) if isinstance(error, CellMLError) else f"error: {error}")
            return 2 if isinstance(error, UsageError) else 1
        except KeyboardInterrupt:
            tell("interrupted")
            return 130
        except MemoryError:
            tell("error: out of memory")
            return 1
        except OSError as error:
            closed_on_windows = os.name == "nt" and error.errno == errno.EINVAL and not error.filename
            if not (isinstance(error, BrokenPipeError) or closed_on_windows):
                tell(f"error: {error.filename or 'cannot write the output'}: {error.strerror}")
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes it once more.
            return 1
