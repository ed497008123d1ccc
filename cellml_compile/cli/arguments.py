"""The arguments that several commands share."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from cellml_compile.cli.terminal import tell
from cellml_compile.errors import UsageError

if TYPE_CHECKING:
    from cellml_compile.model.model import Model
    from cellml_compile.runtime.protocols import Pacing

_Value = TypeVar("_Value")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def positive(text: str) -> float:
    if not 0 < (value := _number(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"must be finite and greater than zero, not {text}")
    return value


def finite(text: str) -> float:
    if not math.isfinite(value := _number(text)):
        raise argparse.ArgumentTypeError(f"must be finite, not {text}")
    return value


def _role(text: str) -> str | Literal[False]:
    if not text.strip():
        raise argparse.ArgumentTypeError("expected a variable's name, or none")
    return False if text.strip().lower() in ("none", "false") else text.strip()


def tolerance(text: str) -> float:
    """A relative error, as a fraction or a percentage."""
    word = text.strip()
    value = positive(word.removesuffix("%"))
    value = float(f"{value / 100:.15g}") if word.endswith("%") else value
    if not 0 < value < 1:
        raise argparse.ArgumentTypeError(f"{word} is not below 100%. One percent is written 0.01 or 1%.")
    return value


def pair(text: str) -> tuple[str, str]:
    key, equals, value = text.rpartition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return key.strip(), value.strip()


def assignment(text: str) -> tuple[str, float]:
    name, value = pair(text)
    return name, _number(value)


def unique(pairs: Iterable[tuple[str, _Value]]) -> dict[str, _Value]:
    values: dict[str, _Value] = {}
    for name, value in pairs:
        if name in values:
            raise UsageError(f"{name} is set twice")
        values[name] = value
    return values


def _definition(text: str) -> tuple[str, str]:
    name, equals, formula = text.partition("=")
    if not (equals and name.strip()):
        raise argparse.ArgumentTypeError(f"expected 'NAME = FORMULA', not {text!r}")
    return name.strip(), formula.strip()


def add_define(parser: argparse.ArgumentParser) -> None:
    """`add_model` has it already."""
    parser.add_argument(
        "--define",
        metavar="'NAME = FORMULA'",
        type=_definition,
        action="append",
        default=[],
        help="replace or add the equation of NAME, dot(NAME) or initial(NAME), in the file's units",
    )


def load(args: argparse.Namespace, path: str) -> Model:
    """The model with what --define changes, and then its roles, which may name a new variable."""
    from cellml_compile import compiler
    from cellml_compile.roles import with_roles

    if not args.define:
        return compiler.load(path, **roles(args))
    model = with_roles(compiler.load(path).edit(unique(args.define)), *roles(args).values())
    converts = model.knows_scale and getattr(args, "units", "standard") == "standard"
    if converts and (model.ms_per_time_unit, model.mv_per_voltage_unit) != (1, 1):
        own = (f"{name} in {model.variables[name].units}" for name in (model.time, model.voltage) if name)
        tell(f"note: the formulas of --define are in the file's units, with {' and '.join(own)}")
    return model


def to_compile(args: argparse.Namespace, path: str) -> Model | str:
    """The path, unless the model is changed: the cache finds a file without parsing it."""
    return load(args, path) if args.define else path


def add_model(parser: argparse.ArgumentParser) -> None:
    add_define(parser)
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a CellML, Myokit or SED-ML file, a COMBINE archive or a bundled model's name",
    )


def add_roles(parser: argparse.ArgumentParser) -> None:
    """What `roles` reads. `add_build` has these already."""
    for flag, what in (("voltage", "the membrane potential"), ("stimulus", "the model's own stimulus")):
        parser.add_argument(
            f"--{flag}-variable", metavar="VAR", type=_role, help=f"{what}, or none (found in the model)"
        )


def roles(args: argparse.Namespace) -> dict[str, Any]:
    """Keyword arguments for `load`, `compile` and `read_settings`."""
    return {"voltage_variable": args.voltage_variable, "stimulus_variable": args.stimulus_variable}


def add_method(parser: argparse.ArgumentParser) -> None:
    """The method and the other choices that `compile_choices` reads."""
    parser.add_argument(
        "--method",
        metavar="M",
        help="<base>[+<chain solver>], such as sast1+uni; auto; or rosenbrock (the default)",
    )
    parser.add_argument(
        "--tolerance",
        metavar="E",
        type=tolerance,
        help="the relative L2 error that --method auto may make (0.01, or 1%%)",
    )
    parser.add_argument(
        "--option",
        metavar="KEY=VALUE",
        type=pair,
        action="append",
        default=[],
        help="an option of the method",
    )
    add_build(parser)


def add_experiment(parser: argparse.ArgumentParser) -> None:
    """What changes the model's own run."""
    add = parser.add_argument
    what = "a constant's value, or a state's initial value, in the units that `explain` shows"
    add("--set", metavar="VAR=X", type=assignment, action="append", default=[], help=what)
    add("--pace", metavar="PERIOD", type=positive, help="stimulate at this period, not the model's own")
    add_pulse(parser)


def add_pulse(parser: argparse.ArgumentParser) -> None:
    """What `pacing` reads besides --pace. `add_experiment` has these already."""
    add, own = parser.add_argument, "(the model's own)"
    add("--pulse-start", metavar="T", type=finite, help=f"when the first pulse of --pace begins {own}")
    add("--pulse-duration", metavar="T", type=positive, help=f"how long each lasts {own}")
    add("--pulse-amplitude", metavar="A", type=finite, help=f"in uA/uF, negative to depolarise {own}")


def pacing(args: argparse.Namespace) -> Pacing | None:
    """What --pace and the pulse's flags ask for."""
    from cellml_compile.runtime.protocols import Pacing

    pulse = {field: getattr(args, f"pulse_{field}") for field in ("start", "duration", "amplitude")}
    if args.pace:
        return Pacing(args.pace, **pulse)
    if given := [field for field, value in pulse.items() if value is not None]:
        raise UsageError(f"--pulse-{given[0]} describes the pulses of --pace, which is not given")
    return None


def add_build(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-tables", action="store_true", help="use no lookup tables")
    parser.add_argument(
        "--table-range",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="the potentials that tables cover, in mV (-128 128); others are computed directly",
    )
    parser.add_argument(
        "--table-spacing",
        type=float,
        metavar="MV",
        help="between the rows of tables (as wide as is accurate)",
    )
    parser.add_argument(
        "--precision",
        choices=("double", "single"),
        default="double",
        help="of a step's arithmetic (double); single is faster, and states stay doubles",
    )
    parser.add_argument(
        "--units",
        choices=("standard", "file"),
        default="standard",
        help="standard (the default): ms and mV, if the model has a membrane potential; file: convert nothing",
    )
    add_roles(parser)


def tables(args: argparse.Namespace) -> bool | dict[str, Any]:
    grid = {
        key: value for key in ("range", "spacing") if (value := getattr(args, f"table_{key}")) is not None
    }
    if grid and args.no_tables:
        raise UsageError(
            f"--table-{next(iter(grid))} lays out the tables that --no-tables turns off: give one"
        )
    return grid or not args.no_tables


def compile_choices(args: argparse.Namespace) -> dict[str, Any]:
    """Keyword arguments for `compile` and `read_settings`."""
    method = {} if args.method is None else {"method": args.method}
    build = {"units": args.units, "tables": tables(args), "precision": args.precision}
    return {**method, "options": unique(args.option), "tolerance": args.tolerance, **build, **roles(args)}
