"""A chain that a file starts empty stays empty, which is seldom what its author meant."""

import warnings

import pytest

import cellml_compile as cc
from tests.building import CELL_UNITS
from tests.cellml_text import ode_model, write


def cell(closed):
    states = {"V": (-80, "-O * V"), "C": (closed, "2 * O - 3 * C"), "O": (0, "3 * C - 2 * O")}
    return ode_model(states, units=CELL_UNITS)


def test_it_warns_from_a_build_and_from_the_cache(tmp_path):
    for _ in range(2):
        with pytest.warns(cc.ModelWarning, match="chain of .*C sum to 1e-06, not to 1") as caught:
            cc.compile(write(tmp_path, cell(1e-6)), "euler")
        assert len(caught) == 1


def test_a_full_chain_does_not(tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cc.compile(write(tmp_path, cell(1)), "euler")
    assert not caught
