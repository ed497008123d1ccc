"""The warning of thin oblique strips, against how fast a bump spreads along them."""

import re
import warnings

import numpy as np
import pytest

import cellml_compile as cc
from tests.tissues import passive

X, Y = np.indices((81, 81)) - 40
CUBE = np.indices((33, 33, 33)) - 16
SQUARED = (CUBE**2).sum(axis=0)


def sheet(mask, fibres=None, across=0.1, **tables):
    medium = {"conductivity": {"along": "1 S/m", "across": f"{across} S/m"}, "mask": mask}
    medium |= {} if fibres is None else {"fibres": list(fibres)}
    return passive([count - 1 for count in mask.shape], 1, 0.1, tissue=medium, **tables)


@pytest.mark.parametrize(
    ("direction", "radius", "across"),
    [((1, 1), 4, 0.1), ((1, 1), 2, 1), ((5, 1), 3, 0.1), ((1, -3), 3, 1), ((1, 1, 1), 3, 0.25)],
)
def test_the_warning_gives_the_conductivity_that_a_strip_loses(direction, radius, across):
    """Along a strip the variance of a bump grows by 2 D t."""
    points = np.array([X, Y]) if len(direction) == 2 else CUBE
    along = np.tensordot(direction / np.linalg.norm(direction), points, 1)
    mask = (points**2).sum(axis=0) - along**2 <= radius**2
    with pytest.warns(cc.AccuracyWarning, match="thin strip at an angle") as said:
        tissue = cc.Tissue(sheet(mask, direction, across))
    tissue.voltage = np.exp(-(along**2) / 18)
    variances = []
    for _ in range(2):
        tissue.advance(10)
        variances.append(np.average(along[mask] ** 2, weights=tissue.voltage[mask]))
    told = int(re.search(r"roughly (\d+)%", str(said[0].message))[1]) / 100
    assert told == pytest.approx(1 - (variances[1] - variances[0]) / 20, rel=0.3)


@pytest.mark.parametrize("conductivity", ["0 S/m", "0.001 S/m"])
def test_a_channel_through_a_scar_is_a_strip_too(conductivity):
    scar = {"mask": abs(X - Y) > 4, "conductivity": conductivity}
    with pytest.warns(cc.AccuracyWarning, match="thin strip at an angle"):
        cc.Tissue(sheet(X < 100, region=[scar]))


MASKS = {
    "disc": np.hypot(X, Y) < 30,
    "small disc": np.hypot(X, Y) < 6,
    "hole": np.hypot(X, Y) > 15,
    "half": X > Y,
    "broad strip": abs(X - Y) < 35,
    "bend": ((abs(X) < 2) & (Y > -2)) | ((abs(Y) < 2) & (X > -2)),
    "fibrosis": np.random.default_rng(1).random(X.shape) < 0.8,
    "ball": SQUARED < 200,
    "cylinder": np.hypot(CUBE[1], CUBE[2]) < 4,
    "coin": (np.hypot(CUBE[0], CUBE[1]) < 15) & (abs(CUBE[2]) < 2),
}


@pytest.mark.parametrize("name", MASKS)
def test_other_masks_get_no_warning(name):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        cc.Tissue(sheet(MASKS[name]))
    assert not said
