"""A LaTeX document of a model's generator matrices and of its Jacobian's diagonal."""

from __future__ import annotations

from collections.abc import Iterable

from cellml_compile.analysis.chains import Chain
from cellml_compile.analysis.system import System
from cellml_compile.expr.latex import Formulas, escaped
from cellml_compile.expr.node import symbol
from cellml_compile.expr.symbols import STIMULUS, SWITCH_TIME, TIME

_PREAMBLE = r"""\documentclass{article}
\usepackage[a4paper,landscape,margin=15mm]{geometry}
\usepackage{amsmath,graphicx}
\setlength{\parindent}{0pt}
\newsavebox{\formulabox}
% A formula on a line of its own, shrunk if it is wider than the page.
\newcommand{\formula}[1]{\par\medskip\sbox{\formulabox}{$\displaystyle #1$}%
  \ifdim\wd\formulabox>\linewidth\resizebox{\linewidth}{!}{\usebox{\formulabox}}\else\usebox{\formulabox}\fi\par}
\begin{document}"""


def _equations(pairs: Iterable[tuple[str, str]]) -> list[str]:
    return [rf"\formula{{{left} = {right}}}" for left, right in pairs]


def _rate(to: int, source: int) -> str:
    return rf"r_{{{source + 1},{to + 1}}}"


def _generator(chain: Chain, formulas: Formulas) -> list[str]:
    def entry(to: int, source: int) -> str:
        if to != source:
            return _rate(to, source) if (to, source) in chain.rates else "0"
        return "".join(f"-{_rate(i, j)}" for i, j in sorted(chain.rates) if j == source) or "0"

    indices = range(chain.size)
    rows = " \\\\\n".join(" & ".join(entry(i, j) for j in indices) for i in indices)
    return [
        r"The occupancies follow $du/dt = A u$, and $r_{i,j}$ is the rate from $u_i$ to $u_j$.",
        *_equations((f"u_{{{i}}}", escaped(label)) for i, label in enumerate(chain.labels, 1)),
        *_equations(
            [("A", f"\\left(\\begin{{array}}{{{'c' * chain.size}}}\n{rows}\n\\end{{array}}\\right)")]
        ),
        *_equations(
            (_rate(*e), formulas[chain.rates[e]]) for e in sorted(chain.rates, key=lambda e: e[::-1])
        ),
    ]


def document(system: System, time_units: str | None) -> str:
    equations, model = system.equations, system.equations.model
    names = equations.names
    names |= {TIME: model.time or "t", SWITCH_TIME: model.time or "t", STIMULUS: "stimulus"}
    names |= {symbol(name): name for name in model.rates}
    rates = [rate for chain in system.chains for rate in chain.rates.values()]
    formulas = Formulas([*rates, *system.diagonal.values()], names)

    lines = [_PREAMBLE, rf"\section*{{Model {escaped(model.name)}}}"]
    if time_units:
        lines.append(f"Rates are per {escaped(time_units)}, and constants stand as their values.")
    for number, chain in enumerate(system.chains, 1):
        lines += [rf"\subsection*{{Generator of Markov chain {number}}}", *_generator(chain, formulas)]
    lines.append(r"\subsection*{Diagonal of the Jacobian}")
    lines.append(
        r"$J(y)$ is $\partial \dot{y} / \partial y$." if system.diagonal else "The model has no states."
    )
    lines += _equations((f"J({escaped(y.value)})", formulas[slope]) for y, slope in system.diagonal.items())
    if formulas.definitions:
        lines += [r"\subsection*{Terms}", *_equations(formulas.definitions)]
    if any(r"\varphi" in line for line in lines):
        lines += _equations([(r"\varphi(z)", r"\frac{\exp(z) - 1}{z}, \quad \varphi(0) = 1")])
    return "\n".join([*lines, r"\end{document}", ""])
