"""A checkpoint of version 2, with all its parts, goes on to the result of a run that was never stopped.

`python -m tests.releases.test_checkpoints FILE` writes one. It depends on the tissue below: do not change that.
"""

import sys
from pathlib import Path

import numpy as np
import pytest

import cellml_compile as cc

STRAND = {
    "grid": {"size": ["6 mm"], "spacing": "0.2 mm"},
    "tissue": {"conductivity": "0.175 S/m"},
    "cell": {"model": "luo_rudy_1991", "method": "rl", "parameters": {"g_si": 0.09}},
    "solver": {"duration": "20 ms", "step": "auto"},
    "stimulus": [{"to": ["0.6 mm"], "duration": "1 ms", "current": "-100 uA/uF"}],
    "change": [{"time": "1 ms", "from": ["3 mm"], "parameters": {"g_si": 0.03}}],
    "output": {"beats": True},
}


@pytest.mark.filterwarnings("ignore:.* was written with another")
def test_local_steps_beats_and_a_constant_that_was_set():
    resumed, whole, path = cc.Tissue(STRAND), cc.Tissue(STRAND), Path(__file__).with_name("checkpoint_2")
    assert path.read_bytes().startswith(b"cellml-compile tissue checkpoint 2\n")
    resumed.restore(path)
    resumed.advance(16.7)
    whole.advance(20)
    assert np.isfinite(whole.activation).all() and np.array_equal(resumed["g_si"], whole["g_si"])
    assert resumed.activation == pytest.approx(whole.activation, abs=0.02)
    assert resumed["Cai"] == pytest.approx(whole["Cai"], rel=0.01)


if __name__ == "__main__":
    tissue = cc.Tissue(STRAND)
    tissue.advance(3.3)
    tissue.save(sys.argv[1])
