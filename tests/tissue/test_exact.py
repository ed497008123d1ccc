"""The exact solutions of Pathmanathan and Gray (2014), under both operators. Units are mm, ms and S/m."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from tests.building import CELL_UNITS
from tests.cellml_text import ode_model, write
from tests.tissues import after, mm

pytestmark = pytest.mark.usefixtures("any_front")
_FOLDER = tempfile.TemporaryDirectory()
CHI, CM, K, ALPHA = 3, 2, 2**-0.5, 0.01
INNER = np.array([1.1, 1.2, 0.3]) / np.pi**2
RATIO = (1 - K) / K
SPACES = ("standard", "corrected")


@cache
def model():
    states = {
        "V": (0, f"(V - u3) * (w * u2 * u2 / 2 - beta / {CHI * CM})"),
        "u1": (1, "w * u2 * u2 * (w + (V - u3) / 2)"),
        "u2": (1, "-w * u2 * u2 * u2"),
        "u3": (0, "0"),
    }
    text = ode_model(states, {"w": "u1 + u3 - V", "beta": "-1"}, units=CELL_UNITS)
    return write(Path(_FOLDER.name), text)


def problem(counts, spacing, space, points, wave, beta, offset=0.0):
    """A conductivity has two values here, so y is stretched until that along z serves it too."""
    size, g = len(counts), 1 + np.prod([np.abs(x) ** (k + 1) for k, x in enumerate(points)], axis=0)
    across = INNER[size - 1]
    spacings = [spacing * (across / INNER[k]) ** 0.5 if k else spacing for k in range(size)]
    spacings = [float(each) for each in spacings]
    state = {"V": wave + offset, "u1": g + wave, "u2": g**-0.5, "u3": offset + 0 * g}
    return {
        "grid": {"size": mm(*(n * h for n, h in zip(counts, spacings))), "spacing": mm(*spacings)},
        "tissue": {
            "conductivity": {"along": f"{INNER[0]} S/m", "across": f"{across} S/m"},
            "surface_to_volume": f"{CHI} /mm",
            "capacitance": f"{100 * CM} uF/cm^2",
        },
        "cell": {
            "model": model(),
            "method": "rk2",
            "tables": False,
            "state": state,
            "parameters": {"beta": beta},
        },
        "output": {"activation": "1 mV"},
        "solver": {
            "duration": "1 ms",
            "step": f"{2 * spacing**2} ms",
            "space": space,
            "checks": "off",
        },
    }


def with_outside(config, **more):
    own = {way: f"{float(x.split()[0]) * RATIO} S/m" for way, x in config["tissue"]["conductivity"].items()}
    return config | {"bidomain": {"extracellular_conductivity": own, "tolerance": "1e-8 mV", **more}}


def box(size, count):
    points = np.meshgrid(*[np.linspace(0, 1, count + 1)] * size, indexing="ij")
    wave = np.prod([np.cos((k + 1) * np.pi * x) for k, x in enumerate(points)], axis=0)
    return points, wave, (-1.1, -5.9, -8.6)[size - 1]


def order(errors):
    return np.log2(np.divide(*errors))


def rms(values):
    return np.sqrt(np.nanmean(values**2))


SIZES = [1, 2, pytest.param(3, marks=pytest.mark.slow)]


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("size", SIZES)
def test_the_monodomain(size, space):
    errors = []
    for count in (16, 32):
        points, wave, c = box(size, count)
        tissue = after(problem([count] * size, 1 / count, space, points, wave, c), 1)
        errors.append(rms(tissue.voltage - 2**0.5 * wave))
    assert order(errors) == pytest.approx(2, abs=0.15) and errors[1] < 0.02


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("size", SIZES)
def test_the_bidomain(size, space):
    pytest.importorskip("pyamg")
    errors = []
    for count in (8, 16):
        points, wave, c = box(size, count)
        tissue = after(with_outside(problem([count] * size, 1 / count, space, points, wave, c * (1 - K))), 1)
        errors.append([rms(tissue.voltage - 2**0.5 * wave), rms(tissue.extracellular + K * 2**0.5 * wave)])
    assert order(errors) == pytest.approx(2, abs=0.3) and max(errors[1]) < 0.03


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.slow
def test_the_bidomain_in_a_bath(size, space):
    """A shape ends half a spacing beyond its last nodes, so the electrodes are that much nearer than 1 mm."""
    pytest.importorskip("pyamg")
    errors, outer = [], INNER[0] * RATIO
    for count in (16, 32):
        h = 1 / count
        points = np.meshgrid(*[np.arange(3 * count) * h + h / 2 - 1, np.arange(5) / 4][:size], indexing="ij")
        x, counts = points[0], [3 * count - 1, 4][:size]
        wave, offset = np.cos(np.pi * x), -ALPHA * x / outer
        config = problem(counts, h, space, points, wave, -1.1 * (1 - K), offset)
        config = with_outside(config, bath_conductivity=f"{outer / 2} S/m")
        config["tissue"]["mask"] = abs(x - 0.5) < 0.5
        config["stimulus"] = [
            {
                "mask": x == end,
                "kind": "extracellular",
                "duration": "1 s",
                "current": f"{sign * ALPHA * 2e3 / h} uA/cm^3",
            }
            for sign, end in ((-1, x.min()), (1, x.max()))
        ]
        tissue, edge = after(config, 1), np.clip(x, 0, 1)
        miss = tissue.extracellular + K * 2**0.5 * np.cos(np.pi * edge) - ALPHA * (2 * x - edge) / outer
        errors.append([rms(tissue.voltage - 2**0.5 * wave - offset), np.std(miss)])
    assert order(errors) == pytest.approx(2, abs=0.15) and max(errors[1]) < 0.003
