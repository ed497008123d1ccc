"""Formulas in `t`, with their values at given times and their bounds over given spans.

The language is that of a model's formulas, which the runtime cannot import. Text is parsed, and never evaluated.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from cellml_compile.errors import UsageError, did_you_mean
from cellml_compile.runtime.arrays import Array

_CIRCULAR = {"sin": "csc", "cos": "sec", "tan": "cot", "sinh": "csch", "cosh": "sech", "tanh": "coth"}
"""Each with its reciprocal."""
_STEPWISE = ("sign", "floor", "ceil", "trunc")


def _gamma(x: float) -> float:
    try:
        return math.gamma(x)
    except (OverflowError, ValueError):
        return math.nan


_PRIMITIVES: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply", "divide", "power", *_STEPWISE)},
    **{name: getattr(np, name) for name in ("sqrt", "exp", "expm1", "log", "log2", "log10")},
    **{name: getattr(np, name) for circular in _CIRCULAR for name in (circular, f"arc{circular}")},
    "gamma": np.vectorize(_gamma, otypes=[float]),
    "select": lambda condition, a, b: np.where(condition != 0, a, b),
}
_CONSTANTS = {"pi": math.pi, "e": math.e, "E": math.e, "exponentiale": math.e, "true": 1.0, "false": 0.0}
_SIGNS: dict[type[ast.AST], str] = {
    **{ast.Add: "plus", ast.Sub: "minus", ast.Mult: "times", ast.Div: "divide", ast.Pow: "power"},
    **{ast.Mod: "Mod", ast.FloorDiv: "//", ast.UAdd: "plus", ast.USub: "minus", ast.Not: "not"},
    **{ast.Lt: "lt", ast.LtE: "leq", ast.Gt: "gt", ast.GtE: "geq", ast.Eq: "eq", ast.NotEq: "neq"},
    **{ast.And: "and", ast.Or: "or", ast.BitAnd: "and", ast.BitOr: "or", ast.Invert: "not"},
}
_SYNONYMS = {"pow": "power", "ceiling": "ceil", "fabs": "abs", "fmod": "rem", "ln": "log"}
_SYNONYMS |= {"Abs": "abs", "Min": "min", "Max": "max", "Eq": "eq", "Ne": "neq", "Piecewise": "piecewise"}
_SYNONYMS |= {f"a{name}": f"arc{name}" for pair in _CIRCULAR.items() for name in pair}


class Bounds(NamedTuple):
    low: Array
    high: Array


class _Step(NamedTuple):
    operation: str
    operands: tuple[int, ...] = ()
    """Earlier steps."""
    number: float = 0.0


class Formula:
    """A list of steps, of which only `floor`, `ceil`, `trunc` and `sign` jump. Every condition reads one of them."""

    def __init__(self, text: str, what: str) -> None:
        self.text, self.what = text, f"the formula {text!r:.80} in {what}"
        reader = _Reader()
        try:
            self._result = reader.read(ast.parse(" ".join(text.split()), mode="eval").body)
        except (SyntaxError, ValueError, OverflowError) as error:
            raise UsageError(f"cannot read {self.what}: {getattr(error, 'msg', error)}") from None
        except (RecursionError, MemoryError):
            raise UsageError(f"cannot read {self.what}: it is nested too deep") from None
        self._steps = list(reader.steps)
        self.jumps = [at for at, step in enumerate(self._steps) if step.operation in _STEPWISE]
        self.curves = [
            at
            for at, step in enumerate(self._steps)
            if step.operands and step.operation not in ("add", "subtract", "multiply", "select", *_STEPWISE)
        ]
        """The steps that may hide a narrow feature."""

    def __call__(self, times: Array) -> Array:
        return self.result(self.steps_at(times), times)

    def shown_at(self, times: Array) -> Array:
        """As samples show it: a time that is on a jump, or that only rounding puts before one, has the new value."""
        if not self.jumps:
            return self(times)
        steps, later = self.steps_at(times), self.steps_at(times + 1e-14 * np.abs(times))
        jumps = np.any([steps[at] != later[at] for at in self.jumps], axis=0)
        beyond = later[self._result]
        return np.where(jumps & np.isfinite(beyond), beyond, self.result(steps, times))

    def end_after(self, stop: float) -> float:
        """Where its pieces must end, if a last sample is to show a jump."""
        later = stop + 2e-14 * abs(stop)
        goes_on = self.jumps and np.isfinite(self.steps_at(np.array([later]))[self._result]).all()
        return math.nextafter(later if goes_on else stop, math.inf)

    def steps_at(self, times: Array) -> list[Array]:
        values: list[Array] = []
        with np.errstate(all="ignore"):
            for operation, operands, number in self._steps:
                if operands:
                    values.append(_PRIMITIVES[operation](*(values[at] for at in operands)))
                else:
                    values.append(times if operation == "t" else np.broadcast_to(number, times.shape))
        return values

    def result(self, steps: list[Array], times: Array) -> Array:
        values = steps[self._result]
        if len(bad := times[~np.isfinite(values)]):
            raise self.undefined(bad.min())
        return values

    def undefined(self, time: float) -> UsageError:
        return UsageError(f"{self.what} has no finite value at t = {time:.9g}")

    def steps_within(self, first: Array, last: Array) -> list[Bounds]:
        """What each step stays within, between two times."""
        bounds: list[Bounds] = []
        with np.errstate(all="ignore"):
            for operation, operands, number in self._steps:
                if operands:
                    bounds.append(_bounds(operation, [bounds[at] for at in operands]))
                else:
                    fixed = np.broadcast_to(number, first.shape)
                    bounds.append(Bounds(first, last) if operation == "t" else Bounds(fixed, fixed))
        return bounds


def _bounds(operation: str, operands: list[Bounds]) -> Bounds:
    """A function has its extremes at the ends of its operands' ranges, at zero, or at quarter turns."""
    places = [[low, high, np.clip(0.0, low, high)] for low, high in operands]
    low, high = operands[0]
    if operation in ("sin", "cos", "tan"):
        quarter = np.ceil(low / (math.pi / 2))
        places[0] += [np.clip((quarter + turn) * (math.pi / 2), low, high) for turn in range(4)]
    values = [_PRIMITIVES[operation](*place) for place in product(*places)]
    if operation == "divide":  # Beside a pole it has both signs.
        values.append(np.where((operands[1].low < 0) & (operands[1].high > 0), -values[2], np.nan))
    return Bounds(reduce(np.fmin, values), reduce(np.fmax, values))


class _Reader:
    """From Python's syntax tree to steps. A fault raises `ValueError`."""

    def __init__(self) -> None:
        self.steps: dict[_Step, int] = {}
        self._calls = self._functions()

    def _step(self, operation: str, *operands: int, number: float = 0.0) -> int:
        return self.steps.setdefault(_Step(operation, operands, number), len(self.steps))

    def _functions(self) -> dict[str, Callable[..., int]]:
        step, select = self._step, partial(self._step, "select")
        zero, half, one = (step("number", number=x) for x in (0.0, 0.5, 1.0))

        def unary(name: str, x: int) -> int:
            return step(name, x)

        def binary(name: str, a: int, b: int) -> int:
            return step(name, a, b)

        def several(join: Callable[[int, int], int]) -> Callable[..., int]:
            return lambda first, *others: reduce(join, others, first)

        add, subtract, multiply, divide, power = (
            partial(binary, name) for name in ("add", "subtract", "multiply", "divide", "power")
        )

        def side(a: int, b: int) -> int:
            return step("sign", subtract(a, b))

        def at_least(a: int, b: int) -> int:
            return step("sign", add(side(a, b), one))

        def negated(x: int) -> int:
            return select(side(x, zero), zero, one)

        def remainder(rounding: str, a: int, b: int) -> int:
            return subtract(a, multiply(b, step(rounding, divide(a, b))))

        def root(x: int, degree: int | None = None) -> int:
            if degree is None:
                return step("sqrt", x)
            is_odd = negated(subtract(remainder("floor", degree, add(one, one)), one))
            sign = select(is_odd, side(x, zero), one)
            return multiply(sign, power(multiply(sign, x), divide(one, degree)))

        def piecewise(value: int, condition: int, *rest: int) -> int:
            otherwise = piecewise(*rest) if rest[1:] else rest[0] if rest else step("number", number=math.nan)
            return select(side(condition, zero), value, otherwise)

        calls: dict[str, Callable[..., int]] = {
            **{name: partial(unary, name) for name in _PRIMITIVES if name.startswith("arc")},
            **{name: partial(unary, name) for name in (*_CIRCULAR, *_STEPWISE)},
            **{name: partial(unary, name) for name in ("sqrt", "exp", "expm1", "log2", "log10", "gamma")},
            "log": lambda x, base=None: divide(step("log", x), one if base is None else step("log", base)),
            "plus": several(add),
            "minus": lambda a, b=None: subtract(zero, a) if b is None else subtract(a, b),
            "times": several(multiply),
            "divide": divide,
            "power": power,
            "//": lambda a, b: step("floor", divide(a, b)),
            "quotient": lambda a, b: step("trunc", divide(a, b)),
            "Mod": partial(remainder, "floor"),
            "rem": partial(remainder, "trunc"),
            "abs": lambda x: multiply(side(x, zero), x),
            "min": several(lambda a, b: select(at_least(a, b), b, a)),
            "max": several(lambda a, b: select(at_least(a, b), a, b)),
            "geq": at_least,
            "leq": lambda a, b: at_least(b, a),
            "lt": lambda a, b: negated(at_least(a, b)),
            "gt": lambda a, b: negated(at_least(b, a)),
            "eq": lambda a, b: negated(subtract(a, b)),
            "neq": lambda a, b: negated(negated(subtract(a, b))),
            "and": several(lambda a, b: select(side(a, zero), b, a)),
            "or": several(lambda a, b: select(side(a, zero), a, b)),
            "not": negated,
            "xor": several(lambda a, b: negated(negated(subtract(negated(a), negated(b))))),
            "implies": lambda a, b: select(negated(a), one, negated(negated(b))),
            "factorial": lambda x: step("gamma", add(x, one)),
            "root": root,
            "piecewise": piecewise,
            "Heaviside": lambda x: multiply(half, add(side(x, zero), one)),
        }
        for name, reciprocal in _CIRCULAR.items():
            calls[reciprocal] = partial(lambda of, x: divide(one, step(of, x)), name)
            calls[f"arc{reciprocal}"] = partial(lambda of, x: step(of, divide(one, x)), f"arc{name}")
        return calls | {name: calls[known] for name, known in _SYNONYMS.items()}

    def _call(self, name: str, *operands: int) -> int:
        if name not in self._calls:
            raise ValueError(f"there is no function {name}. {did_you_mean(name, self._calls)}".rstrip())
        try:
            return self._calls[name](*operands)
        except TypeError:
            raise ValueError(f"{name} does not take {len(operands)} values") from None

    def read(self, tree: ast.expr) -> int:
        read, call = self.read, self._call
        match tree:
            case ast.Constant(int() | float() as number):
                return self._step("number", number=float(number))
            case ast.Name("t" | "time"):
                return self._step("t")
            case ast.Name(name) if name in _CONSTANTS:
                return self._step("number", number=_CONSTANTS[name])
            case ast.Name() | ast.Attribute():
                raise ValueError(f"{ast.unparse(tree)} has no meaning there. The only variable is t.")
            case ast.BinOp(op=ast.BitXor()):
                raise ValueError("write a power as a**b")
            case ast.BinOp(left, sign, right) if type(sign) in _SIGNS:
                return call(_SIGNS[type(sign)], read(left), read(right))
            case ast.UnaryOp(sign, operand):
                return call(_SIGNS[type(sign)], read(operand))
            case ast.BoolOp(sign, operands):
                return call(_SIGNS[type(sign)], *map(read, operands))
            case ast.Compare(left, signs, others) if all(type(sign) in _SIGNS for sign in signs):
                pairs = zip(signs, pairwise(map(read, [left, *others])))
                return call("and", *(call(_SIGNS[type(sign)], *pair) for sign, pair in pairs))
            case ast.IfExp(condition, value, otherwise):
                return call("piecewise", read(value), read(condition), read(otherwise))
            case ast.Call(ast.Name(name), given, []):  # sympy prints the branches of a Piecewise as pairs.
                parts = [x for each in given for x in (each.elts if isinstance(each, ast.Tuple) else [each])]
                return call(name, *map(read, parts))
        raise ValueError(f"{ast.unparse(tree):.40} is not arithmetic. Write functions bare, as in sin(t).")
