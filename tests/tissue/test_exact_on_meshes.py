"""The exact solutions of Pathmanathan and Gray (2014) on irregular tetrahedra, with three conductivities."""

import numpy as np
import pytest

from benchmarks.boxes import box, delaunay
from tests.meshed import on, written
from tests.tissue.test_exact import ALPHA, INNER, RATIO, SPACES, K, order, problem, rms, with_outside
from tests.tissues import after

pytestmark = [pytest.mark.usefixtures("any_front"), pytest.mark.slow]


def meshed(folder, points, elements, spacing, space, *fields, tags=None):
    mesh = written(folder, points, {"tetra": elements}, tags, [1, 0, 0, 0, 1, 0])
    config = on(mesh, problem([1] * 3, spacing, space, points.T, *fields))
    config["tissue"]["conductivity"] = {
        way: f"{x} S/m" for way, x in zip(("along", "across", "normal"), INNER)
    }
    config["solver"]["step"] = f"{spacing**2 / 2} ms"
    return config


def cube(count):
    points, elements = delaunay([1, 1, 1], 1 / count, 0.2)
    return points, elements, np.cos(np.pi * points * (1, 2, 3)).prod(axis=1)


@pytest.mark.parametrize("space", SPACES)
def test_the_monodomain(tmp_path, space):
    errors = []
    for count in (12, 24) if space == "corrected" else (9, 18):  # Its gains are large here.
        points, elements, wave = cube(count)
        tissue = after(meshed(tmp_path, points, elements, 1 / count, space, wave, -8.6), 1)
        errors.append(rms(tissue.voltage - 2**0.5 * wave))
    assert order(errors) > 1.8 and errors[1] < 0.03


def test_the_bidomain(tmp_path):
    pytest.importorskip("pyamg")
    errors = []
    for count in (8, 16):
        points, elements, wave = cube(count)
        config = meshed(tmp_path, points, elements, 1 / count, "corrected", wave, -8.6 * (1 - K))
        tissue = after(with_outside(config, tolerance="1e-5 mV"), 1)
        errors.append([rms(tissue.voltage - 2**0.5 * wave), rms(tissue.extracellular + K * 2**0.5 * wave)])
    assert min(order(errors)) > 1.7 and max(errors[1]) < 0.05


def test_the_bidomain_in_a_bath(tmp_path):
    pytest.importorskip("pyamg")
    errors, outer = [], INNER[0] * RATIO
    for count in (8, 16):
        (points, elements), shaken = (box([3, 0.5, 0.5], 1 / count, shake=shake) for shake in (0, 0.2))
        points = np.where(np.abs(points[:, :1] - 1.5) < 0.499, shaken[0], points) - (1, 0, 0)
        x = points[:, 0]
        wave, offset, edge = np.cos(np.pi * x), -ALPHA * x / outer, np.clip(x, 0, 1)
        fields = wave, -1.1 * (1 - K), offset
        config = meshed(
            tmp_path, points, elements, 1 / count, "corrected", *fields, tags=lambda at: 0 < at[0] < 1
        )
        config = with_outside(config, bath_conductivity=f"{outer / 2} S/m", tolerance="1e-6 mV")
        config["tissue"]["tags"] = 1
        pulse = {"kind": "extracellular", "duration": "1 s"}
        config["stimulus"] = [
            pulse | {"mask": x == end, "current": f"{sign * ALPHA * 2e3 * count} uA/cm^3"}
            for sign, end in ((-1, -1), (1, 2))
        ]
        tissue = after(config, 1)
        miss = tissue.extracellular + K * 2**0.5 * np.cos(np.pi * edge) - ALPHA * (2 * x - edge) / outer
        errors.append([rms(tissue.voltage - 2**0.5 * wave - offset), np.std(miss)])
    assert min(order(errors)) > 1.7 and max(errors[1]) < 0.01
