"""The example's coupling, on the bistable equation, whose travelling front is known in closed form."""

import runpy

import numpy as np
import pytest

from tests.building import CELL_UNITS, ROOT, build
from tests.cellml_text import ode_model

pytest.importorskip("skfem")


def test_a_front_converges_at_second_order_to_its_exact_speed():
    example = runpy.run_path(str(ROOT / "examples/unstructured_mesh.py"))
    rate, onset, along = 8.0, 0.1, 0.15
    equations = {"u": "(V + 80) / 100"}
    text = ode_model({"V": (-80, f"100 * {rate} * u * (1 - u) * (u - {onset})")}, equations, units=CELL_UNITS)
    width, speed = np.sqrt(2 * along / rate), np.sqrt(along * rate / 2) * (1 - 2 * onset)
    errors = []
    for spacing in (0.1, 0.05):
        mesh = example["plate"](6, 0.6, spacing)
        x = mesh.p[0]
        cells = build(text, "sast2").cells(len(x), state={"V": -80 + 100 / (1 + np.exp((x - 1.5) / width))})
        times = example["activation_times"](
            mesh, cells, np.diag([along, 0.05]), 5, spacing / 4, threshold=-30
        )
        inside = (x > 2) & (x < 4)
        errors.append(np.abs(times - (x - 1.5) / speed)[inside].mean())
    assert errors[1] < 0.01
    assert 3 < errors[0] / errors[1] < 5.5
