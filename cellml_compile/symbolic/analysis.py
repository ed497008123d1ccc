"""`analyse`: what the compiler derives from a model, as sympy objects."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from typing import Any, TypeVar

import sympy

from cellml_compile import compiler
from cellml_compile.analysis import chains
from cellml_compile.analysis.equations import assemble
from cellml_compile.analysis.system import System, classify
from cellml_compile.errors import UnknownNameError, UsageError
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import symbol
from cellml_compile.expr.symbols import DT
from cellml_compile.methods.hos import split_of
from cellml_compile.methods.problem import ChainStep
from cellml_compile.methods.registry import find_method
from cellml_compile.model.model import Model
from cellml_compile.symbolic import generators
from cellml_compile.symbolic.calculus import Calculus
from cellml_compile.symbolic.exponentials import exponential
from cellml_compile.symbolic.translation import Expr, number

_Value = TypeVar("_Value")


class _ByName(Mapping[str, _Value]):
    """Takes any name of a variable, or its symbol. Values are made when they are asked for."""

    def __init__(
        self, model: Model, names: Collection[str], what: str, value: Callable[[str], _Value]
    ) -> None:
        self._model, self._names, self._what, self._value = model, names, what, value

    def __getitem__(self, key: str | Expr) -> _Value:
        given = key.name if isinstance(key, sympy.Symbol) else key
        name = self._model.find(given).target
        if name not in self._names:
            raise UnknownNameError(f"{name} is not {self._what}")
        return self._value(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))


class MarkovChain:
    """A Markov chain, as `Analysis.chains` has it. Its occupancies `p` follow `dp/dt = generator * p`."""

    def __init__(self, chain: chains.Chain, system: System, calculus: Calculus) -> None:
        self._chain, self._system, self._calculus = chain, system, calculus
        self._symbols = [calculus.symbols[y.value] for y in chain.states]
        self.states: list[str] = [y.value for y in chain.states]
        """The names of its states. The file may leave one more occupancy out, as a total less the others."""
        self.step: Expr = sympy.Symbol("dt", positive=True)
        """The symbol for a step in `closed_forms`."""

    @cached_property
    def _total(self) -> Expr | None:
        """In the file's names, if it has one for the occupancy that it leaves out."""
        chain, symbols = self._chain, self._symbols
        if chain.total is None:
            return None
        if chain.implicit:
            left_out = self._calculus.opened(symbols)(self._calculus.symbols[chain.implicit])
            return left_out.xreplace(dict.fromkeys(symbols, sympy.S.Zero))
        return number(float(evaluate([chain.total], {})[0]))

    @cached_property
    def occupancies(self) -> Expr:
        """A column of the states, and last the occupancy that the file leaves out, if it does."""
        left_out = [] if self._total is None else [self._total - sympy.Add(*self._symbols)]
        return sympy.ImmutableMatrix([*self._symbols, *left_out])

    @cached_property
    def generator(self) -> Expr:
        """The matrix whose entry [i, j] is the rate from occupancy j to occupancy i. Its columns sum to zero."""
        slopes, feeds = generators.linear_form(self._calculus, self._symbols)
        matrix = generators.generator(slopes, feeds, self._total)
        return generators.part_of(matrix, [(to, source) for to, source in matrix.todok() if to != source])

    @cached_property
    def _fast(self) -> tuple[tuple[tuple[int, int], ...], ...]:
        chain, options = self._chain, find_method("sast1+hos", {}).options
        split = split_of(ChainStep(chain, dict(chain.rates), DT, 1, options, self._system, False))
        return split.fast if split else ()

    @cached_property
    def parts(self) -> list[Expr]:
        """The generators of the fast parts into which `+hos` splits it. There are none if it is solved whole."""
        return [generators.part_of(self.generator, edges) for edges in self._fast]

    @cached_property
    def closed_forms(self) -> list[Expr]:
        """For each of `parts`, the exponential of `step` times it.

        Entries may hold `decays(q0, ..., qn)`, the sum over i of `exp(-qi) / prod(qj - qi, j != i)`. It has a value
        even where two arguments are equal, and `rewrite(sympy.exp)` writes it out.
        """
        return [exponential(self.generator, edges, self.step) for edges in self._fast]

    def __repr__(self) -> str:
        return f"<MarkovChain of {', '.join(self._chain.labels)}>"


class Analysis:
    """A model's mathematics in sympy, in the file's units. `analyse` makes one.

    Expressions are in the symbols of the model's variables, and derivatives follow the chain rule through them.
    The mappings take any name of a variable, or its symbol, and answer for the variable that defines it.
    Formulas are as the file wrote them: where one is 0/0, the compiled code takes the limit, but sympy does not.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._calculus = model, Calculus(model)
        calculus, symbols = self._calculus, self._calculus.symbols
        explicit = dict.fromkeys(x.name for x in calculus.equations)
        self.symbols: Mapping[str, Expr] = _ByName(model, symbols, "a variable", symbols.__getitem__)
        """Each variable's symbol, which has its full name."""
        self.time: Expr | None = calculus.time
        """The symbol of time, or None in a model with no ODE."""
        self.states: list[str] = list(model.rates)
        """The names of the states, in the order of a state vector and of `jacobian`."""
        self.equations: Mapping[str, Expr] = _ByName(
            model,
            explicit,
            "given by a formula: see `rates` and `implicit`",
            lambda name: calculus.equations[symbols[name]],
        )
        """The value of each constant and computed variable, after those that it uses."""
        self.implicit: list[Expr] = [
            sympy.Eq(residual, 0, evaluate=False)
            for system in dict.fromkeys(calculus.implicit.values())
            for residual in system.residuals
        ]
        """The equations that are solved by Newton's method. Their unknowns are not in `equations`."""
        self.rates: Mapping[str, Expr] = self._of_states(lambda y: calculus.rates[y])
        """Each state's derivative by time."""
        self.diagonal: Mapping[str, Expr] = self._of_states(
            lambda y: calculus.derivative(calculus.rates[y], y)
        )
        """The derivative of each state's rate by that state."""
        self.kinds: Mapping[str, str] = self._of_states(lambda y: self._system.verdicts[symbol(y.name)].kind)
        """Each state's kind, as the compiler treats it: `"nonlinear"`, `"gating"` or `"markov"`."""

    def _of_states(self, value: Callable[[Expr], _Value]) -> Mapping[str, _Value]:
        return _ByName(
            self._model, self._model.rates, "a state", lambda name: value(self._calculus.symbols[name])
        )

    @cached_property
    def _system(self) -> System:
        return classify(assemble(self._model, standard_units=False))

    @cached_property
    def jacobian(self) -> Expr:
        """The matrix whose entry [i, j] is the derivative of the rate of state i by state j."""
        calculus, size = self._calculus, len(self.states)
        entries = [calculus.derivative(rate, y) for rate in calculus.rates.values() for y in calculus.states]
        return sympy.ImmutableMatrix(size, size, entries)

    @cached_property
    def chains(self) -> list[MarkovChain]:
        """The Markov chains."""
        return [MarkovChain(chain, self._system, self._calculus) for chain in self._system.chains]

    def inline(self, expression: Any) -> Expr:
        """An expression or a matrix with each variable's equation in its place, and constants as numbers.

        What is left are the states, time and any unknowns of `implicit`.
        """
        if isinstance(expression, sympy.MatrixBase):
            return expression.applyfunc(self.inline)
        if not isinstance(expression, sympy.Basic):
            raise UsageError(
                f"inline takes a sympy expression or matrix, such as analysis.symbols[NAME], not {expression!r:.60}"
            )
        own = self._calculus.symbols
        twins = {x: own[x.name] for x in expression.free_symbols if x.name in own and x != own[x.name]}
        return self._calculus.inline(expression.xreplace(twins) if twins else expression)

    def __repr__(self) -> str:
        return f"<Analysis of {self._model.name!r}: {len(self.states)} states>"


def analyse(model: Model | str | os.PathLike[str]) -> Analysis:
    """The equations, kinds, Jacobian and Markov chains of a model, as sympy objects.

    `model` is a `Model`, or anything that `load` takes. Nothing is compiled.
    """
    return Analysis(model if isinstance(model, Model) else compiler.load(model))
