"""Steppers and analyses from CellML text. A build takes about a second, so each is made once."""

import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.analysis.equations import assemble
from cellml_compile.analysis.system import classify
from tests.cellml_text import load

ROOT = Path(__file__).resolve().parents[1]
CELL_UNITS = {"t": "ms", "V": "mV"}
coarse = pytest.mark.usefixtures("unchecked_steps")
"""For a test whose steps are too long on purpose. Ranges and chains are still watched."""


@cache
def loaded(text):
    with tempfile.TemporaryDirectory() as folder:
        return load(Path(folder), text)


@cache
def build(text, method="euler", *, tables=True, units="standard", expose=(), **options):
    return cc.compile(loaded(text), method, options=options, tables=tables, units=units, expose=expose)


def system_of(text):
    return classify(assemble(loaded(text)))


def one_step(stepper, dt, checks="warn", **state):
    """A cell for each of the given values, after one step."""
    cells = stepper.cells(
        max(np.size(values) for values in state.values()), state=state, threads=1, checks=checks
    )
    cells.advance(dt, dt=dt)
    return cells


def relative_l2(values, reference):
    return np.linalg.norm(np.subtract(values, reference)) / np.linalg.norm(reference)


def start_python(*words, cwd=None, **environment):
    """Another interpreter, which imports this checkout."""
    return subprocess.Popen(
        [sys.executable, *map(str, words)],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    """What a process printed. It must succeed."""
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    return out
