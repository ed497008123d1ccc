"""Which methods `auto` tries. A build takes seconds and a run milliseconds, so each must earn its build."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cellml_compile.analysis.coupling import coupled_groups
from cellml_compile.kernel.binding import Binding, When
from cellml_compile.methods.options import MULTIPLE
from cellml_compile.methods.registry import find_method
from cellml_compile.pipeline import stages
from cellml_compile.search.contenders import pulse_lengths
from cellml_compile.search.trials import TrialRun
from cellml_compile.settings import Settings
from cellml_compile.studies.compare import states_of

_DOUBT = 1.6
"""How far the work that a method declares may be off."""
_MOMENTS = 48


def _work(settings: Settings) -> float:
    return find_method(settings.method).work


class Candidates:
    def __init__(self, trial: TrialRun, settings: Settings) -> None:
        self._settings = replace(settings, tolerance=None)
        self._system = system = stages.analyse(trial.model, settings)
        self._longest = min(pulse_lengths(trial), default=math.inf)
        self._suffix = "+be" if system.chains else ""
        trace = trial.reference.trace
        states = states_of(trace)
        moments = {
            *np.linspace(0, len(states) - 1, _MOMENTS).astype(int),
            *states.argmax(0),
            *states.argmin(0),
        }
        with np.errstate(all="ignore"):
            jacobians = np.array([trial.exact.jacobian(trace.time[at], states[at]) for at in moments])
        self._jacobians = np.where(np.isfinite(jacobians), jacobians, 0)

    def _named(self, method: str, **options: object) -> Settings:
        return replace(self._settings, method=method, options=options)

    def first(self) -> list[Settings]:
        """Those that are stable at long steps. They set the mark for the others."""
        diagonal = "block" if coupled_groups(self._system) else "sast1"
        return [self._named("tmsd" + self._suffix, groups={}), self._named(diagonal + self._suffix)]

    def rivals(self, best: Settings | None, dt: float) -> list[Settings]:
        """Other bases, unless a bound on their step shows that they cannot beat `best` at `dt`."""
        exact = "+mrl" if self._system.chains else ""
        methods = ["rl" + self._suffix] if self._system.gates or self._system.chains else []
        methods += ["euler", "sast2" + exact, "rk2", "rk4"]
        mark = dt / _work(best) / _DOUBT if best else 0.0
        found = [self._named(method) for method in methods]
        return [each for each in found if self._bound(each) / _work(each) > mark]

    def for_stiffness(self) -> list[Settings]:
        """What may help where the best method fails at a longer step, rather than loses accuracy."""
        return [self._named("be" + self._suffix)]

    def variants(self, best: Settings) -> Iterator[Settings]:
        """The same base with other chain solvers, and with long steps for its gates and chains."""
        method = find_method(best.method)
        base, solver = method.base.name, method.solver
        if solver and solver.order == 1:
            yield replace(best, method=f"{base}+{'mrl' if self._has_tabulated_chain() else 'uni'}")
        elif solver:
            yield replace(best, method=f"{base}+uni")
        if method.base.exact_gates and MULTIPLE in method.offered and (self._system.gates or solver):
            yield replace(best, options={"multiple": 2})

    def _has_tabulated_chain(self) -> bool:
        binding = Binding((), stages.uses_tables(self._system.equations.model, self._settings))
        return any(
            all(
                binding.when(rate) is When.RUN or binding.key(rate) is not None
                for rate in chain.rates.values()
            )
            for chain in self._system.chains
        )

    def _bound(self, settings: Settings) -> float:
        """No longer step can do: it would miss a pulse, or the states that are advanced explicitly would grow."""
        method = find_method(settings.method)
        stable = {"markov"} if method.solver else set()
        stable |= {"gating"} if method.base.exact_gates else set()
        stable |= {"gating", "markov", "nonlinear"} if method.base.linearises else set()
        explicit = [at for at, (kind, _) in enumerate(self._system.verdicts.values()) if kind not in stable]
        if not explicit:
            return self._longest
        decay = -np.linalg.eigvals(self._jacobians[:, explicit][:, :, explicit]).real
        # A mode that is too fast for a moment does little harm, so the few worst moments do not count.
        fastest = float(np.quantile(decay.max(axis=1), 0.9))
        return min(self._longest, method.base.stability / max(fastest, 1e-300))
