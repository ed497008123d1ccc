"""Diffusion and splitting, against closed forms."""

import numpy as np
import pytest

import cellml_compile as cc
from tests.tissues import after, coordinates, mm, passive

ANISOTROPIC = {"along": "1 S/m", "across": "0.25 S/m"}


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def integral(tissue):
    values = np.nan_to_num(tissue.voltage)
    for axis in reversed(tissue.axes):
        values = (values[..., 1:] + values[..., :-1]).sum(axis=-1) * axis[1] / 2
    return values


@pytest.mark.parametrize("size", [(1,), (1, 2), (1, 2, 0.5)])
@pytest.mark.parametrize("diffusion", ["explicit", "crank-nicolson"])
def test_a_mode_decays_at_second_order_up_to_the_faces(size, diffusion):
    errors = []
    for spacing in (0.125, 0.0625, 0.03125):
        config = passive(size, spacing, spacing**2 / 8, solver={"diffusion": diffusion})
        tissue = cc.Tissue(config | {"tissue": config["tissue"] | {"conductivity": ANISOTROPIC}})
        tissue.voltage = mode = np.prod(
            [np.cos(np.pi * x / s) for x, s in zip(coordinates(tissue), size)], axis=0
        )
        tissue.advance(1 / 32)
        rate = sum(d * (np.pi / s) ** 2 for d, s in zip((1, 0.25, 0.25), size))
        errors.append(np.abs(tissue.voltage - mode * np.exp(-rate / 32)).max())
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("fibres", "direction"), [("30 deg", (3**0.5, 1)), ([1, -2, 2], (1, -2, 2))])
def test_a_gaussian_spreads_along_oblique_fibres_at_second_order(fibres, direction):
    size, fibre = len(direction), np.divide(direction, np.linalg.norm(direction))
    tensor = 0.25 * np.eye(size) + 0.75 * np.outer(fibre, fibre)

    def gaussian(tissue, t):
        x, spread = np.stack(coordinates(tissue), -1) - 3, 0.2 * np.eye(size) + 2 * t * tensor
        return (
            np.exp(-np.einsum("...i,ij,...j", x, np.linalg.inv(spread), x) / 2) / np.linalg.det(spread) ** 0.5
        )

    errors = []
    for spacing in (0.25, 0.125, 0.0625)[: 5 - size]:
        medium = {"conductivity": ANISOTROPIC, "fibres": fibres}
        tissue = cc.Tissue(passive([6] * size, spacing, spacing**2 / 8, tissue=medium))
        tissue.voltage = gaussian(tissue, 0)
        tissue.advance(1 / 16)
        errors.append(np.abs(tissue.voltage - gaussian(tissue, 1 / 16)).max())
    assert orders(errors) == pytest.approx(2, abs=0.12)


@pytest.mark.parametrize("as_mask", [False, True])
def test_no_current_leaves_through_a_face_that_fibres_meet_at_an_angle(as_mask):
    """exp(-D k^2 t) cos(k s) solves it, where s = x - y Dxy/Dyy and D = det/Dyy. The ends are too far to matter."""
    errors = []
    for spacing in (0.125, 0.0625, 0.03125):
        medium = {"conductivity": ANISOTROPIC, "fibres": "45 deg"}
        if as_mask:
            medium |= {"from": mm(0, 0.2), "to": mm(8, 0.8)}
        tissue = cc.Tissue(passive((8, 1), spacing, spacing**2 / 8, tissue=medium))
        x, y = coordinates(tissue)
        tissue.voltage = mode = np.cos(2 * (x - 0.6 * y))
        tissue.advance(1 / 8)
        errors.append(np.nanmax(np.abs(tissue.voltage - mode * np.exp(-0.4 * 4 / 8))[abs(x - 4) < 1]))
    assert orders(errors).min() > 1.8 and errors[-1] < 1e-3


def test_circular_fibres_leave_a_radial_field_to_the_conductivity_across():
    errors = []
    for spacing in (0.125, 0.0625, 0.03125):
        x, y = np.meshgrid(*[np.arange(round(4 / spacing) + 1) * spacing + 1] * 2, indexing="ij")
        medium = {"conductivity": ANISOTROPIC, "fibres": np.stack([-y, x], -1)}
        tissue = cc.Tissue(passive((4, 4), spacing, spacing**2 / 8, tissue=medium))
        tissue.voltage = np.exp(-(x * x + y * y) / 8) / 8
        tissue.advance(1 / 32)
        width = 8 + 4 * 0.25 / 32
        errors.append(
            np.abs(tissue.voltage - np.exp(-(x * x + y * y) / width) / width)[
                np.hypot(x - 3, y - 3) < 0.6
            ].max()
        )
    assert orders(errors) == pytest.approx(2, abs=0.2)


def test_fibres_that_turn_through_a_slab_are_the_field_that_they_stand_for():
    angles = np.radians(np.linspace(-60, 60, 5))
    field = np.broadcast_to(np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1), (9, 5, 5, 3))
    start, found = np.random.default_rng(1).random((9, 5, 5)), []
    for fibres in ({"from": "-60 deg", "to": "60 deg"}, field, "0 deg"):
        medium = {"conductivity": ANISOTROPIC, "fibres": fibres}
        found.append(
            after(passive((2, 1, 1), 0.25, 0.005, tissue=medium, cell={"state": {"V": start}}), 0.05).voltage
        )
    assert np.abs(found[0] - found[1]).max() < 1e-14 and np.abs(found[0] - found[2]).max() > 0.01


@pytest.mark.parametrize("diffusion", ["explicit", "crank-nicolson"])
def test_any_mask_and_fibres_keep_the_charge_and_are_stable_at_the_limit(diffusion):
    random = np.random.default_rng(2)
    mask, fibres = random.random((9, 7, 5)) < 0.7, random.normal(size=(9, 7, 5, 3))
    medium = {"conductivity": {"along": "1 S/m", "across": "0.02 S/m"}, "fibres": fibres, "mask": mask}
    with pytest.raises(cc.Error, match="stable only up to") as refusal:
        cc.Tissue(passive((2, 1.5, 1), 0.25, 1, tissue=medium))
    step = float(str(refusal.value).split("up to ")[1].split()[0]) * (1 if diffusion == "explicit" else 30)
    tissue = cc.Tissue(passive((2, 1.5, 1), 0.25, step, tissue=medium, solver={"diffusion": diffusion}))
    tissue.voltage = random.random(mask.shape)
    charge, spread = integral(tissue), np.nanstd(tissue.voltage)
    tissue.advance(500 * step)
    assert np.array_equal(np.isnan(tissue.voltage), ~mask)
    assert integral(tissue) == pytest.approx(charge, rel=1e-12) and np.nanstd(tissue.voltage) < spread / 2


def test_the_explicit_limit_is_the_classical_one():
    medium = {"conductivity": {"along": "0.1334 S/m", "across": "0.0176 S/m"}, "surface_to_volume": "140 /mm"}
    limit = 0.1**2 * 1.4 / (2 * (0.1334 + 2 * 0.0176))
    cc.Tissue(passive((1, 1, 1), 0.1, limit, tissue=medium))
    with pytest.raises(cc.Error, match=r"solver.step is 0.042 ms.* only up to 0.0415 ms\n.*crank-nicolson"):
        cc.Tissue(passive((1, 1, 1), 0.1, 0.042, tissue=medium))


def test_oblique_fibres_in_a_sheet_have_the_classical_limit_too():
    medium, limit = {"conductivity": ANISOTROPIC, "fibres": "45 deg"}, 0.1**2 / (2 * 1.25)
    cc.Tissue(passive((3, 3), 0.1, 0.98 * limit, tissue=medium))
    with pytest.raises(cc.Error, match=r"only up to 0.0039\d ms"):
        cc.Tissue(passive((3, 3), 0.1, 1.001 * limit, tissue=medium))


def test_conductivities_in_series_add_as_resistances_and_zero_insulates():
    regions = [{"from": mm(0.55), "conductivity": "0.25 S/m"}]
    ends = [{"to": mm(0), "current": "-1 uA/uF"}, {"from": mm(1), "current": "1 uA/uF"}]
    stimuli = [end | {"duration": "1 s"} for end in ends]
    voltage = after(passive((1,), 0.1, 0.004, region=regions, stimulus=stimuli), 20).voltage
    assert voltage[0] - voltage[-1] == pytest.approx(0.05 * (0.55 / 1 + 0.45 / 0.25))
    regions = [{"from": mm(0.5), "to": mm(0.5), "conductivity": 0}]
    voltage = after(passive((1,), 0.1, 0.004, region=regions, stimulus=stimuli[:1]), 1).voltage
    assert voltage[:5].min() > 0 and not voltage[5:].any()


@pytest.mark.parametrize(
    ("solver", "order"),
    [
        ({}, 1),
        ({"diffusion": "crank-nicolson"}, 1),
        ({"coupling": "current"}, 1),
        ({"coupling": "current", "diffusion": "crank-nicolson"}, 1),
        ({"order": 2}, 2),
        ({"order": 2, "diffusion": "crank-nicolson"}, 2),
    ],
)
def test_the_order_in_time(solver, order):
    from scipy.integrate import solve_ivp

    def rates(t, v):
        return np.diff(np.pad(v, 1, "reflect"), 2) / 0.25 + v * (1 - v * v) + (np.arange(9) <= 2)

    start = np.cos(np.arange(9.0))
    exact = solve_ivp(rates, (0, 1), start, rtol=1e-11, atol=1e-12).y[:, -1]
    stimulus = [{"to": mm(1), "duration": "1 s", "current": "-1 uA/uF"}]
    tables = {"solver": solver, "stimulus": stimulus, "cell": {"state": {"V": start}, "tables": False}}
    found = [after(passive((4,), 0.5, step, "V * (1 - V * V)", **tables), 1) for step in (0.02, 0.01, 0.005)]
    assert orders([np.abs(tissue.voltage - exact).max() for tissue in found]) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("solver", [{}, {"order": 2}, {"coupling": "current"}])
@pytest.mark.parametrize("current", ["-2 uA/uF", "-4 uA/cm^2", "-4000 µA/cm³"])
def test_pulses_give_their_whole_charge_wherever_their_edges_fall(solver, current):
    pulses = {"start": "0.013 ms", "duration": "0.004 ms", "period": "0.107 ms", "count": 3}
    tables = {"tissue": {"capacitance": "2 uF/cm2"}, "solver": solver}
    tissue = after(
        passive((1,), 0.5, 0.01, stimulus=[{"from": mm(0), "current": current, **pulses}], **tables), 1
    )
    assert tissue.voltage == pytest.approx(2 * 3 * 0.004)


def test_maps_have_the_times_of_the_crossings():
    up = {"from": mm(0), "duration": "1 ms", "period": "4 ms", "current": "-10 uA/uF"}
    pulses = [up, up | {"start": "2 ms", "current": "10 uA/uF"}]
    for output, expected in (
        ({"activation": "2.55 mV"}, (0.255, 2.9)),
        ({"activation": "2.55 mV", "repolarisation": "3.33 mV"}, (0.255, 2.667)),
        ({"activation": "2.55 mV", "repolarisation": "50 %", "maps_from": "3.5 ms"}, (4.255, 6.5)),
    ):
        tissue = after(passive((1,), 0.5, 0.04, stimulus=pulses, output=output), 10)
        assert [*tissue.activation, *tissue.repolarisation] == pytest.approx(np.repeat(expected, 3))
    assert np.isnan(
        after(passive((1,), 0.5, 0.04, stimulus=pulses, output={"activation": "11 mV"}), 4).activation
    ).all()
