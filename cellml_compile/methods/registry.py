"""The methods that exist, and the reading of a method's name and options."""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from cellml_compile.errors import UsageError, did_you_mean
from cellml_compile.methods.options import MULTIPLE, AnyOption

if TYPE_CHECKING:
    from cellml_compile.analysis.system import System
    from cellml_compile.expr.node import Node
    from cellml_compile.kernel.routines import Program
    from cellml_compile.methods.common.sensitivities import Request
    from cellml_compile.methods.problem import ChainStep, Problem, Updates

    BaseRule = Callable[[Problem, Node], Updates]
    ProgramRule = Callable[[System, Mapping[str, Any]], Program]
    SensitivityRule = Callable[[System, Program, Request], Program]
    Describe = Callable[[System, Mapping[str, Any]], list[dict[str, Any]]]
    Coupled = Callable[[System, Mapping[str, Any]], Sequence[Node]]
    ChainRule = Callable[[ChainStep], Sequence[Node]]

_Rule = TypeVar("_Rule", bound=Callable[..., object])


@dataclass(frozen=True)
class Base:
    name: str
    advance: BaseRule | None
    order: int
    exact_gates: bool
    """Whether a gate is stable at any step, so that it may take longer steps than the rest."""
    conserves: bool
    """Whether a chain keeps its sum when this method advances it."""
    program: ProgramRule | None = None
    """What an adaptive method has in place of `advance`."""
    options: tuple[AnyOption, ...] = ()
    multirate: bool = False
    """Whether it has several step sizes of its own, and so no use for the option `multiple`."""
    describe: Describe | None = None
    """What it does with a system, given the options, as sections for `explain`. Each has a "title"."""
    coupled: Coupled | None = None
    """The states that it advances in groups, given the options. A gate among them takes no longer step."""
    work: float = 1.0
    """Roughly what a state costs in one step, where Euler's costs 1. For an adaptive method, in one short call."""
    linearises: bool = False
    """Whether every state follows its own linearisation, and so is stable where it decays by itself."""
    stability: float = 2.0
    """The most that the step times a rate of decay may be, in the states that it advances explicitly."""
    averages_pulses: bool = False
    """Whether a step takes the mean of a pulse. Otherwise a pulse lasts a whole number of steps."""
    rtol: float = 1e-7
    """The default under error control. It must keep a cell that fires by itself, and so gathers errors of
    phase, within 1e-3 (MRMS)."""
    hooks: str | None = None
    """The library that its C calls, as `runtime/hooks.py` names it."""
    keeps_solver: bool = False
    """Whether it restarts at such cost that a tissue keeps each cell's solver from one job to the next."""
    sensitivities: SensitivityRule | None = None
    """What adds sensitivities to its program, if it can give them."""

    @property
    def stands_alone(self) -> bool:
        """Whether its C can step with no library but libm."""
        return self.hooks is None


@dataclass(frozen=True)
class ChainSolver:
    name: str
    advance: ChainRule
    order: int
    """The highest order that it keeps, given the rates at the middle of the step."""
    options: tuple[AnyOption, ...]
    describe: Callable[[ChainStep], dict[str, Any]] | None
    """What it does with a chain, as data for `explain`. The key "how" holds a sentence."""
    work: float = 1.0
    """The factor by which it makes a step dearer, roughly."""
    check: Callable[[System, Mapping[str, Any]], object] | None = None
    """Raises an error if the options do not fit the system."""


@dataclass(frozen=True)
class Method:
    base: Base
    solver: ChainSolver | None
    options: Mapping[str, Any]
    """Every option that the method has, given or not. Those left to the analysis are absent."""

    @property
    def name(self) -> str:
        return self.base.name + (f"+{self.solver.name}" if self.solver else "")

    @property
    def offered(self) -> list[AnyOption]:
        offered = [*self.base.options, *(self.solver.options if self.solver else ())]
        if self.base.order == 1 and (self.solver or self.base.exact_gates) and not self.base.multirate:
            offered.append(MULTIPLE)
        return offered

    @property
    def conserves(self) -> bool:
        return self.solver is not None or self.base.conserves

    @property
    def order(self) -> int:
        return min(self.base.order, self.solver.order) if self.solver else self.base.order

    @property
    def work(self) -> float:
        return self.base.work * (self.solver.work if self.solver else 1.0)

    @property
    def searches(self) -> list[str]:
        """Those that have an option to fill in, in the order of the options."""
        return [each.search for each in self.offered if each.search and each.name not in self.options]


_bases: dict[str, Base] = {}
_solvers: dict[str, ChainSolver] = {}
_adaptive: dict[str, Base] = {}


def method(
    name: str,
    *,
    order: int,
    aliases: Sequence[str] = (),
    exact_gates: bool = False,
    conserves: bool = True,
    options: Sequence[AnyOption] = (),
    multirate: bool = False,
    describe: Describe | None = None,
    coupled: Coupled | None = None,
    work: float = 1.0,
    linearises: bool = False,
    stability: float = Base.stability,
    averages_pulses: bool = False,
) -> Callable[[_Rule], _Rule]:
    """Declare a base method: a function of a `Problem` and the step, which returns each state's next value."""

    def register(rule: _Rule) -> _Rule:
        base = Base(name, rule, order, exact_gates, conserves, None, tuple(options), multirate, describe)  # type: ignore[arg-type]
        base = replace(base, coupled=coupled, work=work, averages_pulses=averages_pulses)
        base = replace(base, linearises=linearises, stability=stability)
        _bases.update(dict.fromkeys((name, *aliases), base))
        return rule

    return register


def adaptive_method(
    name: str,
    *,
    order: int,
    options: Sequence[AnyOption] = (),
    rtol: float = Base.rtol,
    work: float = 10.0,
    hooks: str | None = None,
    keeps_solver: bool = False,
    sensitivities: SensitivityRule | None = None,
) -> Callable[[_Rule], _Rule]:
    """Declare a method with error control: a function of a `System` and the options, which returns a `Program`."""

    def register(rule: _Rule) -> _Rule:
        base = Base(name, None, order, False, True, rule, tuple(options))  # type: ignore[arg-type]
        base = replace(base, rtol=rtol, work=work, hooks=hooks, keeps_solver=keeps_solver)
        _adaptive[name] = replace(base, sensitivities=sensitivities)
        return rule

    return register


def chain_solver(
    name: str,
    *,
    order: int,
    options: Sequence[AnyOption] = (),
    describe: Callable[[ChainStep], dict[str, Any]] | None = None,
    work: float = 1.0,
    check: Callable[[System, Mapping[str, Any]], object] | None = None,
) -> Callable[[_Rule], _Rule]:
    """Declare a chain solver: a function of a `ChainStep`, which returns each occupancy's next value."""

    def register(rule: _Rule) -> _Rule:
        _solvers[name] = ChainSolver(name, rule, order, tuple(options), describe, work, check)  # type: ignore[arg-type]
        return rule

    return register


@cache
def known() -> tuple[Mapping[str, Base], Mapping[str, ChainSolver]]:
    """The fixed-step bases, by name and alias, and the chain solvers. Every file in this folder is asked."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")
    return dict(sorted(_bases.items())), dict(sorted(_solvers.items()))


def adaptive_methods() -> Mapping[str, Base]:
    known()
    return dict(sorted(_adaptive.items()))


def base_named(name: str) -> Base | None:
    """The base of a method as a user wrote it. None for `auto` and for a mistake, which `find_method` explains."""
    return {**known()[0], **_adaptive}.get(name.lower().partition("+")[0].strip())


def find_method(name: str, options: Mapping[str, object] | None = None) -> Method:
    """Read `<base>[+<chain solver>]`, in any case, and check the options against it."""
    bases, solvers = known()
    base_name, plus, solver_name = (part.strip() for part in str(name).lower().partition("+"))
    if base_name in _adaptive and plus:
        raise UsageError(f"{base_name} takes no chain solver: it advances chains itself, under error control")
    if base_name not in {*bases, *_adaptive} or (plus and solver_name not in solvers):
        spellings = [base + suffix for base in bases for suffix in ("", *(f"+{s}" for s in solvers))]
        raise UsageError(
            f"unknown method {name!r}. {did_you_mean(str(name), [*spellings, *_adaptive])}".rstrip()
            + f"\n  A method is {' or '.join(_adaptive)}, or one of {', '.join(bases)}, alone or with "
            f"+{', +'.join(solvers)}."
        )
    bare = Method({**bases, **_adaptive}[base_name], solvers.get(solver_name), {})
    given = dict(options or {})
    read = {option.name: option.read(given.pop(option.name, option.default)) for option in bare.offered}
    if given:
        has = f"Its options are {', '.join(read)}." if read else "It has none."
        raise UsageError(f"method {bare.name} has no option {next(iter(given))!r}. {has}")
    return replace(bare, options={key: value for key, value in read.items() if value is not None})
