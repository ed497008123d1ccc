"""Every example runs, and so does the code in the README and the docs.

The `sh` and `python` fences of a page run in order, in a new folder that holds a copy of `examples/`. Python
fences share their names. A fence after a line `<!-- file: NAME -->` is written to that file, and not run.
What must not run goes in a `console` or `text` fence. `.ci/run` runs the README's commands that install,
and builds the site.
"""

import math
import re
import shutil
from typing import NamedTuple

import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from tests.building import ROOT, output_of, start_python
from tests.cellml_text import ode_model, write
from tests.checkout import copy_into, run, stand_in

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NEW_METHOD = ROOT / "docs/adding-a-method.md"
TOOLS = ("c++", "cc", "cmake", "make", "mpiexec", "mpirun", "ninja", "nvcc")
"""A page that calls one of these is skipped where it is missing."""
_FENCE = re.compile(r"^(?:<!-- file: (\S+) -->\n+)?( *)```([\w+]*)\n(.*?)^\2```$", re.DOTALL | re.MULTILINE)


class Fence(NamedTuple):
    language: str
    text: str
    line: int
    file: str | None


def name_of(page):
    return page.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/")


def fences(page, *languages):
    """The fences in these languages. With none given, those that are run or written."""
    text = page.read_text(encoding="utf-8")
    found = [
        Fence(m[3], re.sub(f"(?m)^{m[2]}", "", m[4]), text.count("\n", 0, m.start(4)), m[1])
        for m in _FENCE.finditer(text)
    ]
    return [f for f in found if f.language in (languages or ("sh", "python")) or (f.file and not languages)]


def run_shell(fence, folder, **environment):
    for tool in ["sh", *(tool for tool in TOOLS if tool in re.split(r"[\s;&|()]", fence.text))]:
        if not shutil.which(tool):
            pytest.skip(f"needs {tool}")
    return run("sh", "-ec", fence.text, cwd=folder, **environment)


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
@pytest.mark.slow
def test_example(path, tmp_path):
    if "import beat" in path.read_text(encoding="utf-8"):
        pytest.importorskip("beat")
    shorter = ["--duration", "5"] if path.stem == "ventricles" else []
    printed = output_of(start_python("-W", "error::UserWarning", path, *shorter, cwd=tmp_path))
    assert printed and "nan" not in printed


@pytest.mark.parametrize("page", [p for p in PAGES if fences(p) and p != NEW_METHOD], ids=name_of)
@pytest.mark.slow
def test_the_code_on_a_page(page, tmp_path, monkeypatch, request):
    folder, names = copy_into(tmp_path / "page", "examples"), {"__name__": "__main__"}
    for variable, value in (stand_in(tmp_path / "site") | {"MPLBACKEND": "agg"}).items():
        monkeypatch.setenv(variable, value)
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    if any('device="opencl"' in fence.text for fence in fences(page)):
        request.getfixturevalue("device")
    for fence in fences(page):
        if fence.file:
            write(folder, fence.text, fence.file)
        elif fence.language == "python":
            exec(compile("\n" * fence.line + fence.text, str(page), "exec"), names)
        elif "pip install" in fence.text:
            assert page == PAGES[0], f"{page.name}:{fence.line}: what installs belongs in a console fence"
        else:
            assert "AccuracyWarning" not in run_shell(fence, folder)


def test_the_first_command_draws_a_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = fences(PAGES[0], "sh")[0].text.rpartition("cellml-compile")[2].split()
    assert main(words) == 0
    assert (tmp_path / words[-1]).read_bytes().startswith(b"\x89PNG")


def test_a_method_takes_one_new_file(tmp_path):
    copy_into(tmp_path, "cellml_compile", "templates", "models_cellml", "tests", "pyproject.toml")
    write(tmp_path, fences(NEW_METHOD, "python")[0].text, "cellml_compile/methods/midpoint.py")
    path = write(tmp_path, ode_model({"x": (1, "-x * x + sin(t)")}))
    words = ["--method", "midpoint+uni", "--duration", "0.5", "--dt", "0.5", "--sample", "0.5"]
    printed = output_of(
        start_python("-m", "cellml_compile", "run", path, *words, cwd=tmp_path, PYTHONPATH=str(tmp_path))
    )
    assert float(printed.rpartition(",")[2]) == pytest.approx(1 + 0.5 * (math.sin(0.25) - 0.75**2))
    there = stand_in(tmp_path / "site") | {"PYTHONPATH": str(tmp_path)}
    for fence in fences(NEW_METHOD, "sh"):
        assert " passed" in run_shell(fence, tmp_path, **there)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_fence_escapes_under_another_name(page):
    assert not fences(page, "bash", "shell", "py", "python3", "pycon")


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"(?m)^#+ (.*)", _FENCE.sub("", page.read_text(encoding="utf-8")))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    prose = _FENCE.sub("", page.read_text(encoding="utf-8"))
    for file, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / (file or page.name)
        assert target.exists(), f"{page.name} links to {file}"
        assert not anchor or anchor in anchors(target), f"{page.name} links to {file}#{anchor}"


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/reference/python.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"(?m)^::: cellml_compile\.(\w+)$", text)) == sorted(cc.__all__)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {cc.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
