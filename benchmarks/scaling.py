"""Shows that the time and memory to load or compile a model grow about linearly with its size.

Each size is one file that holds copies of all the components of O'Hara-Rudy 2011, joined by their time. A long
sum and a long chain of implicit equations are measured too. Each load runs in a new process, and the memory is
the growth of that process's peak.
"""

from __future__ import annotations

import copy
import multiprocessing
import os
import resource
import tempfile
from collections.abc import Iterable
from pathlib import Path

from lxml import etree

from benchmarks.models import model_path
from benchmarks.timing import Effort, Table
from cellml_compile.compiler import compile as compile_model
from cellml_compile.model.load import load_model

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">'


def repeated(path: Path, copies: int) -> bytes:
    """A model with its components, connections and groups repeated, but for the component of time."""
    clock = str(load_model(str(path)).time).partition(".")[0]
    root = etree.parse(path).getroot()
    kinds = ("{*}component", "{*}connection", "{*}group")
    originals = [part for part in root.iterchildren(*kinds) if part.get("name") != clock]
    for index in range(1, copies):
        for part in map(copy.deepcopy, originals):
            for element in part.iter(
                "{*}component", "{*}component_ref", "{*}map_components", "{*}connection"
            ):
                for key in ("name", "component", "component_1", "component_2"):
                    if element.get(key, clock) != clock:
                        element.set(key, f"{element.get(key)}_copy{index}")
            root.append(part)
    return etree.tostring(root)


def one_component(names: Iterable[str], equations: Iterable[tuple[str, str]]) -> bytes:
    """A model in which x0 is 1."""
    variables = "".join(f'<variable name="{name}" units="dimensionless"/>' for name in ("x0", *names))
    math = "".join(f"<apply><eq/>{a}{b}</apply>" for a, b in [*equations, ("<ci>x0</ci>", "<cn>1</cn>")])
    body = f'<component name="c">{variables}{MATH}{math}</math></component>'
    return f'<model name="m" xmlns="http://www.cellml.org/cellml/2.0#">{body}</model>'.encode()


def long_sum(terms: int) -> bytes:
    products = "".join(f"<apply><times/><cn>{index}</cn><ci>x0</ci></apply>" for index in range(terms))
    return one_component(["y"], [("<ci>y</ci>", f"<apply><plus/>{products}</apply>")])


def implicit_chain(length: int) -> bytes:
    steps = [f"<apply><minus/><ci>x{index + 1}</ci><ci>x{index}</ci></apply>" for index in range(length)]
    return one_component(
        (f"x{index + 1}" for index in range(length)), (("<cn>1</cn>", s) for s in steps[::-1])
    )


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage starts from the parent's peak.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(path: str, method: str | None) -> tuple[int, float, float]:
    """The number of variables, the processor seconds and the megabytes, with the C compiler's if it builds."""
    before, began = peak_megabytes(), sum(os.times()[:4])
    model = load_model(path)
    if method:
        os.environ["CELLML_COMPILE_CACHE"] = str(Path(path).with_name("cache"))
        compile_model(model, method)
    compiler = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3
    return len(model.variables), sum(os.times()[:4]) - began, peak_megabytes() - before + compiler


def loading(effort: Effort, copies: list[int] | None, method: str | None) -> Table:
    model, sizes = model_path("ohara-rudy"), (1,) if effort.quick else (1, 10)
    copies = copies or ([1, 2] if effort.quick else [1, 2, 5, 10, 20])
    cases = [(f"{model.stem} x {n}", n, repeated(model, n)) for n in copies]
    cases += [(f"sum of {5000 * n} terms", n, long_sum(5000 * n)) for n in sizes]
    cases += [(f"{1000 * n} implicit equations", n, implicit_chain(1000 * n)) for n in sizes]
    table = Table(["Model", "Variables", "Seconds", "MB", "Seconds for its size", "MB for its size"])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.cellml"
        for label, size, text in cases:
            path.write_bytes(text)
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                count, seconds, memory = pool.apply(measure, [str(path), method])
            costs = f"{seconds:.2f}", f"{memory:.1f}", f"{seconds / size:.3f}", f"{memory / size:.1f}"
            table.add(label, str(count), *costs)
    return table
