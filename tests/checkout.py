"""This checkout as other programs see it: its command and its build hook, whether or not it is installed."""

import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from functools import partial
from pathlib import Path

import pytest

from tests.building import ROOT

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

removes_a_library = pytest.mark.skipif(os.name == "nt", reason="Windows keeps a library that is loaded")
_LEFTOVERS = shutil.ignore_patterns("__pycache__", "build", "dist", ".venv")


def copy_into(folder, *names):
    """Copy files and folders from the top of the checkout, without what builds have left in them."""
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=_LEFTOVERS)
        else:
            shutil.copy(ROOT / name, folder / name)
    return folder


def stand_in(folder):
    """Variables of the environment in which the checkout acts as the installed project. It keeps files in `folder`."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    record = folder / "cellml_compile-0.dist-info"
    record.mkdir(parents=True)
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: cellml-compile\nVersion: 0\n")
    hooks = "".join(f"{name} = {module}\n" for name, module in project["entry-points"]["hatch"].items())
    (record / "entry_points.txt").write_text(f"[hatch]\n{hooks}")
    (folder / "bin").mkdir()
    python = shlex.quote(sys.executable)
    for name, words in {"python": python, "cellml-compile": f"{python} -m cellml_compile"}.items():
        # A line of a page may set PYTHONPATH for itself.
        path = f"${{PYTHONPATH:+$PYTHONPATH:}}{shlex.quote(str(ROOT))}:{shlex.quote(str(folder))}"
        (folder / "bin" / name).write_text(f'#!/bin/sh\nexport PYTHONPATH={path}\nexec {words} "$@"\n')
        (folder / "bin" / name).chmod(0o755)
    return {
        "PATH": os.pathsep.join([str(folder / "bin"), sysconfig.get_path("scripts"), os.environ["PATH"]]),
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(folder)]),
    }


def run(*words, cwd, succeeds=True, **environment):
    """What a command printed, to both streams."""
    done = subprocess.run(
        list(map(str, words)),
        cwd=cwd,
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        timeout=900,
    )
    assert (done.returncode == 0) == succeeds, f"{words} ended with {done.returncode}:\n{done.stdout}"
    return done.stdout


def bare_python(site):
    """A function that runs an interpreter which has no compiler: only numpy, cffi and what else is in `site`."""
    site.mkdir(parents=True, exist_ok=True)
    for name in ("numpy", "cffi", "_cffi_backend", "pycparser"):
        found = Path(importlib.util.find_spec(name).origin)
        found = found.parent if found.name == "__init__.py" else found
        for path in (found, *found.parent.glob(f"{name}.libs")):
            link = os.symlink if os.name != "nt" else shutil.copytree if path.is_dir() else shutil.copy
            link(path, site / path.name)
    return partial(run, sys.executable, "-S", cwd=site, PYTHONPATH=str(site), PATH="", CC="none")
