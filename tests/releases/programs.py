"""The examples and the manual's code of earlier releases, and the means to run them on today's package.

    python -m tests.releases.programs CHECKOUT tests/releases/programs/NAME.zip

adds a release. The archive holds its `examples/`, and in `pages.json` the fences of each page in order.
"""

import json
import re
import sys
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import cellml_compile as cc
from tests.building import output_of, start_python
from tests.cellml_text import write
from tests.checkout import stand_in
from tests.test_documentation import Fence, fences, run_shell

ARCHIVES = sorted(Path(__file__).with_name("programs").glob("*.zip"))
QUICK = (
    *("adaptive", "experiments", "python", "tissue", "adding-a-method"),
    *("action_potential.py", "many_cells.py", "strand.toml"),
)
"""The programs that take a few seconds at most. `slow_programs.py` runs the others."""
_COARSE = {
    "second-choosing-a-method": "rl at a step of 0.05 is off",
    "second-python-builds": "sast1 at a step of 0.02 is off",
}
"""Pages with a step that is too long, which later releases rightly warn of."""
_SLOW_WAVE = "in a trial strand with this spacing"
"""And so they do of the tissues at 0.2 mm."""
_RUN_EXAMPLE = f"""
import runpy, sys, warnings
warnings.filterwarnings("ignore", ".*{_SLOW_WAVE}")
runpy.run_path(sys.argv.pop(), run_name="__main__")
"""
_NEW_METHOD = "adding-a-method"
_USE_OF_THE_METHOD = """
import cellml_compile as cc
print(cc.compile("luo_rudy_1991", "midpoint").simulate(110, 0.002).voltage.max())
"""


class Program(NamedTuple):
    archive: Path
    name: str
    """Of an example's file, or of a page."""

    def __str__(self):
        return f"{self.archive.stem}-{self.name}"

    def run(self, scratch, monkeypatch):
        """In a folder with the release's examples. It must not fail, nor warn of a run that is right."""
        folder = scratch / "program"
        zipfile.ZipFile(self.archive).extractall(folder)
        for variable, value in (stand_in(scratch / "site") | {"MPLBACKEND": "agg"}).items():
            monkeypatch.setenv(variable, value)
        monkeypatch.chdir(folder)
        monkeypatch.syspath_prepend(folder)
        if self.name.endswith(".py"):
            printed = _python("-c", _RUN_EXAMPLE, folder / "examples" / self.name)
            assert printed and "nan" not in printed
        elif self.name.endswith(".toml"):
            _begin_tissue(folder / "examples" / self.name)
        elif self.name == _NEW_METHOD:  # In a process of its own, as a method stays registered.
            assert (
                20 < float(_python("-c", _pages(self.archive)[self.name][0].text + _USE_OF_THE_METHOD)) < 60
            )
        else:
            said, expected = (
                _run_page(self.name, _pages(self.archive)[self.name], folder),
                _COARSE.get(str(self)),
            )
            assert len(said) == bool(expected) and all(expected in each for each in said), said


def programs(quick):
    found = []
    for archive in ARCHIVES:
        files = [Path(name) for name in zipfile.ZipFile(archive).namelist()]
        examples = [file.name for file in files if file.parent == Path("examples")]
        found += [Program(archive, name) for name in (*examples, *_pages(archive))]
    return [program for program in found if (program.name in QUICK) == quick]


def _pages(archive):
    pages = json.loads(zipfile.ZipFile(archive).read("pages.json"))
    return {name: [Fence(**fence) for fence in page] for name, page in pages.items()}


def _python(*words):
    return output_of(start_python("-W", "error::UserWarning", *words))


def _begin_tissue(path):
    """Some would run for minutes."""
    pytest.importorskip("pyamg" if "[bidomain]" in path.read_text(encoding="utf-8") else "numpy")
    tissue = cc.Tissue(path)
    at_rest = np.nanmax(tissue.voltage)  # A bath has none.
    tissue.advance(3)
    assert np.nanmax(tissue.voltage) > at_rest + 10


def _run_page(name, page, folder):
    """Its warnings."""
    names, said = {"__name__": "__main__"}, []
    for fence in page:
        if fence.file:
            write(folder, fence.text, fence.file)
        elif fence.language == "python":
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", cc.AccuracyWarning)
                exec(compile("\n" * fence.line + fence.text, f"{name}.md", "exec"), names)
            said += [str(each.message) for each in caught if each.category is cc.AccuracyWarning]
        else:
            said += re.findall(r"(?m)(?:^warning|AccuracyWarning): .*", run_shell(fence, folder))
    return [each for each in said if _SLOW_WAVE not in each]


def freeze(checkout, archive):
    pages = {
        page.stem: [fence._asdict() for fence in fences(page) if "pytest" not in fence.text]
        for page in [checkout / "README.md", *sorted((checkout / "docs").rglob("*.md"))]
    }
    pages = {
        name: [each for each in page if "pip install" not in each["text"]] for name, page in pages.items()
    }
    with zipfile.ZipFile(archive, "x", zipfile.ZIP_DEFLATED) as frozen:
        frozen.writestr(
            "pages.json", json.dumps({name: page for name, page in pages.items() if page}, indent=1)
        )
        for path in sorted((checkout / "examples").rglob("*")):
            if path.is_file():
                frozen.write(path, path.relative_to(checkout))


if __name__ == "__main__":
    freeze(Path(sys.argv[1]).resolve(), sys.argv[2])
