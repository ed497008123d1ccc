"""The corrected operator on a grid: its algebra, its order, its walls, and the waves that it is for."""

from functools import cache

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.tissue.grid import lattice
from cellml_compile.tissue.material import Material
from tests.tissues import after, coordinates, excitable, merged, mm, passive, results, saved

CORRECTED = {"space": "corrected"}
NIEDERER = {"along": "0.1334 S/m", "across": "0.0176 S/m"}


@pytest.mark.parametrize("size", [2, 3])
def test_links_sum_to_their_tensor_with_no_weight_negative(size):
    fibres = np.random.default_rng(0).normal(size=(500, size))
    fibres /= np.linalg.norm(fibres, axis=1, keepdims=True)
    tensors = lattice.tensors(np.tile([1, 0.04], (500, 1)), fibres, [1] * size)
    vectors, weights = lattice.links(tensors)
    assert weights.min() >= 0
    assert np.einsum("ne,nek,nem->nkm", weights, vectors, vectors) == pytest.approx(tensors, abs=1e-10)


def test_fibres_that_no_links_can_follow_are_refused():
    medium = {"conductivity": {"along": "1 S/m", "across": "0 S/m"}, "fibres": "10 deg"}
    with pytest.raises(cc.Error, match=r'cannot follow fibres(.|\n)*space = "standard"'):
        cc.Tissue(passive((4, 4), 1, 0.01, tissue=medium, solver=CORRECTED))


@pytest.mark.parametrize("shape", [(30,), (13, 19), (8, 7, 5)])
@pytest.mark.parametrize("fibres", ["aligned", "random"])
def test_it_is_symmetric_and_keeps_the_charge_and_no_mode_grows(any_front, shape, fibres):
    random = np.random.default_rng(len(shape))
    medium = {"conductivity": {"along": "1 S/m", "across": "0.1 S/m"}, "mask": random.random(shape) < 0.9}
    medium |= {"fibres": random.normal(size=(*shape, len(shape)))} if fibres == "random" else {}
    regions = [{"mask": random.random(shape) < 0.1, "conductivity": f"{x} S/m"} for x in (0.3, 0.001, 0)]
    solver = CORRECTED | {"checks": "off"}
    tissue = cc.Tissue(passive([n - 1 for n in shape], 1, 1e-3, tissue=medium, region=regions, solver=solver))
    domain, columns = tissue._run.loop.domain, []
    for node in domain.nodes:
        field, out = domain.new_field(), domain.new_field()
        domain.own(field)[node] = 1
        tissue._run.loop.subtract_diffusion(field, out, 0)
        columns.append((domain.own(out) * domain.volumes())[domain.nodes])
    matrix = np.array(columns)
    assert np.abs(matrix - matrix.T).max() < 1e-13 and np.abs(matrix.sum(axis=1)).max() < 1e-13
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12 and (matrix - np.diag(np.diag(matrix))).max() > 0.01
    pytest.importorskip("scipy")
    stiffness = domain.stiffness(Material.intracellular(tissue._run.config)).toarray()
    assert np.abs(stiffness[np.ix_(domain.nodes, domain.nodes + domain.margin)] - matrix).max() < 1e-13


@pytest.mark.parametrize("slope", [0, 1, -1, 0.4])
@pytest.mark.parametrize("fibres", ["25 deg", "110 deg"])
@pytest.mark.filterwarnings("ignore:.*thin strip")
@pytest.mark.slow
def test_no_link_crosses_a_scar_that_is_one_node_thick(any_front, slope, fibres):
    x, y = np.indices((21, 21)) - 10
    side = y - np.round(slope * x)
    medium = {"conductivity": {"along": "1 S/m", "across": "0.05 S/m"}, "fibres": fibres}
    tables = {"region": [{"mask": side == 0, "conductivity": 0}], "cell": {"state": {"V": 1.0 * (side > 0)}}}
    tissue = after(passive((20, 20), 1, 0.02, tissue=medium, solver=CORRECTED, **tables), 1)
    assert not tissue.voltage[side <= 0].any()


@pytest.mark.parametrize("as_mask", [False, True])
@pytest.mark.parametrize("angle", [45, 20, 70])
@pytest.mark.slow
def test_it_is_of_second_order_up_to_a_face_that_fibres_meet_at_an_angle(any_front, as_mask, angle):
    """exp(-D k^2 t) cos(k s) solves it, where s = x - y Dxy/Dyy and D = det/Dyy. The ends are too far to matter."""
    fibre, errors = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))]), []
    tensor = 0.1 * np.eye(2) + 0.9 * np.outer(fibre, fibre)
    for spacing in (1 / 16, 1 / 32):
        medium = {"conductivity": {"along": "1 S/m", "across": "0.1 S/m"}, "fibres": f"{angle} deg"}
        medium |= {"from": mm(0, 0.01), "to": mm(8, 0.99)} if as_mask else {}
        tissue = cc.Tissue(passive((8, 1), spacing, spacing**2 / 16, tissue=medium, solver=CORRECTED))
        x, y = coordinates(tissue)
        tissue.voltage = mode = np.cos(2 * (x - y * tensor[0, 1] / tensor[1, 1]))
        tissue.advance(1 / 16)
        errors.append(
            np.nanmax(np.abs(tissue.voltage - mode * np.exp(-0.1 / tensor[1, 1] / 4))[abs(x - 4) < 1])
        )
    assert np.log2(errors[0] / errors[1]) > 1.75 and errors[1] < 2e-3


@pytest.mark.parametrize(
    ("direction", "across"),
    [((1, 1), 0.1), ((1, 1), 1), ((5, 1), 0.1), ((1, -3), 1), ((5, 3), 0.13), ((1, 1, 1), 0.25)],
)
@pytest.mark.filterwarnings("ignore:.*thin strip")
def test_an_oblique_strip_conducts_as_it_should(direction, across):
    """Along it the variance of a bump grows by 2 D t. Under the standard operator these lose 8 to 20 %."""
    points = np.indices((81, 81)) - 40 if len(direction) == 2 else np.indices((33, 33, 33)) - 16
    along = np.tensordot(direction / np.linalg.norm(direction), points, 1)
    mask = (points**2).sum(axis=0) - along**2 <= 4**2
    medium = {
        "conductivity": {"along": "1 S/m", "across": f"{across} S/m"},
        "mask": mask,
        "fibres": [*direction],
    }
    tissue = cc.Tissue(passive([count - 1 for count in mask.shape], 1, 0.1, tissue=medium, solver=CORRECTED))
    tissue.voltage, variances = np.exp(-(along**2) / 18), []
    for _ in range(2):
        tissue.advance(10)
        variances.append(np.average(along[mask] ** 2, weights=tissue.voltage[mask]))
    assert (variances[1] - variances[0]) / 20 == pytest.approx(1, abs=0.03)


@cache
def converged():
    """The velocity over the root of the conductivity: a fine strand of the standard operator, at two steps."""
    speeds = []
    for step in (0.002, 0.001):
        solver = {"step": f"{step} ms", "checks": "off"}
        times = after(excitable(5, grid={"spacing": "0.025 mm"}, solver=solver), 7).activation
        speeds.append(1.5 / (times[160] - times[100]) / 0.175**0.5)
    return 2 * speeds[1] - speeds[0]


@pytest.mark.parametrize(
    ("fibres", "normal"), [(0, 0), (90, 0), (0, 45), (45, 0), (45, 45), (135, 45), (120, 0)]
)
def test_a_plane_wave_has_the_converged_velocity_on_a_coarse_grid(fibres, normal):
    """It is timed in the middle of a sheet, before the faces can bend it there."""
    x, y = np.indices((61, 61)) * 0.2 - 6
    depth = x * np.cos(np.radians(normal)) + y * np.sin(np.radians(normal))
    sigma = 0.0176 + (0.1334 - 0.0176) * np.cos(np.radians(fibres - normal)) ** 2
    speed = converged() * sigma**0.5
    stimulus = [{"mask": depth < -7 * speed, "duration": "1 ms", "current": "-100 uA/uF"}]
    medium = {"conductivity": NIEDERER, "fibres": f"{fibres} deg"}
    times = after(excitable(12, 12, tissue=medium, solver=CORRECTED, stimulus=stimulus), 11).activation
    middle = (abs(depth) < 2.5 * speed) & (np.hypot(x, y) < 1.7)
    assert 1 / np.polyfit(depth[middle], times[middle], 1)[0] == pytest.approx(speed, rel=0.03)


def test_a_wave_from_a_point_is_round():
    stimulus = [{"centre": mm(0, 0), "radius": "1 mm", "duration": "1 ms", "current": "-100 uA/uF"}]
    spreads = []
    for space in ("standard", "corrected"):
        config = excitable(
            8, 8, tissue={"conductivity": "0.04 S/m"}, solver={"space": space}, stimulus=stimulus
        )
        tissue = after(config, 28)
        radius = np.hypot(*coordinates(tissue))
        lateness = (tissue.activation / (radius - 0.5))[abs(radius - 7) < 0.2]
        spreads.append(np.ptp(lateness) / lateness.mean())
    assert spreads[0] > 0.08 and spreads[1] < 0.04


@pytest.mark.slow
def test_regions_get_the_gains_of_their_own_cells():
    slow, solver = {"parameters": {"g_Na": 8}}, CORRECTED | {"duration": "70 ms"}
    config = excitable(10, tissue={"conductivity": "0.0176 S/m"}, solver=solver)
    both = after(merged(config, region=[{"from": mm(5), **slow}]), 70).activation
    for alone, nodes in ((config, [10, 20]), (merged(config, cell=slow), [33, 43])):
        assert np.diff(both[nodes]) == pytest.approx(np.diff(after(alone, 70).activation[nodes]), rel=0.01)


@pytest.mark.parametrize("spacing", [0.2, 0.5])
def test_nodes_fire_in_turn_and_once_and_none_beside_a_step_that_is_held(spacing):
    """Two nodes from a steep edge the potential dips, and further on it must not rebound into firing."""
    tables = {
        "grid": {"spacing": f"{spacing} mm"},
        "tissue": {"conductivity": "0.0176 S/m"},
        "solver": CORRECTED,
    }
    tissue = after(excitable(30 * spacing, **tables, output={"beats": True}), 200)
    assert (np.diff(tissue.activation[5:]) > 0).all() and tissue._run.loop.maps.beat_count == 1
    tissue = cc.Tissue(excitable(30 * spacing, **tables, stimulus=[]))
    for _ in range(100):
        tissue.voltage = np.where(np.arange(31) < 10, -130, tissue.voltage)
        tissue.advance(0.1)
    tissue.advance(20)
    assert np.isnan(tissue.activation).all()


def test_the_dip_ahead_of_a_front_is_not_taken_for_rest():
    """The level of 98 % would then lie below rest, and never be reached."""
    coarse = excitable(
        4, tissue={"conductivity": "0.0176 S/m"}, solver=CORRECTED, output={"repolarisation": "98 %"}
    )
    fine = merged(coarse, grid={"spacing": "0.05 mm"}, solver={"space": "standard", "checks": "off"})
    ours, theirs = (after(config, 480) for config in (coarse, fine))
    durations = [(each.repolarisation - each.activation)[each.shape[0] // 2] for each in (ours, theirs)]
    assert durations[0] == pytest.approx(durations[1], rel=0.015)


def test_a_bidomain_with_equal_anisotropy_is_the_monodomain():
    pytest.importorskip("pyamg")
    config = excitable(3, 2, tissue={"conductivity": NIEDERER, "fibres": "30 deg"}, solver=CORRECTED)
    inner, outer = ({way: f"{float(x.split()[0]) * k} S/m" for way, x in NIEDERER.items()} for k in (1.5, 3))
    two = merged(config, tissue={"conductivity": inner}, bidomain={"extracellular_conductivity": outer})
    one, other = (after(each, 4).activation for each in (config, two))
    assert np.isfinite(one).sum() > 60 and other == pytest.approx(one, abs=0.002, nan_ok=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*thin strip")
def test_ranks_give_the_same_bytes_and_resume_even_where_links_reach_past_a_rank(tmp_path, mpirun):
    np.save(tmp_path / "fibres.npy", np.random.default_rng(3).normal(size=(10, 16, 4, 3)))
    medium = {"conductivity": NIEDERER, "fibres": "fibres.npy"}
    config = excitable(
        *(1.8, 3, 0.6),
        tissue=medium | {"centre": mm(1.8, 3, 0), "radius": "1.1 mm", "outside": True},
        region=[{"from": mm(1, 0.4, 0), "parameters": {"g_Na": 12}}],
        solver=CORRECTED | {"duration": "4 ms"},
    )
    assert cc.Tissue(path := saved(tmp_path, config)).run(tmp_path / "one")["activated"] > 300
    part = saved(tmp_path, merged(config, solver={"duration": "2 ms"}), "part.toml")
    done = mpirun(4, part, "-o", tmp_path / "many")
    assert done.returncode == 0 and done.stdout.count("conduction velocity") == 1, done.stderr
    assert cc.Tissue(path).run(tmp_path / "many", resume=True)["resumed_at_ms"] == 2
    assert results(tmp_path / "many") == results(tmp_path / "one")
    with pytest.raises(cc.Error, match=r"the solver of .* changed"):
        cc.Tissue(saved(tmp_path, merged(config, solver={"space": "standard"}))).run(
            tmp_path / "one", resume=True
        )


@pytest.mark.parametrize("conductivity", [0, {"along": 0, "across": "1 S/m"}])
@pytest.mark.parametrize("size", [(4,), (4, 4), (4, 4, 1)])
def test_what_conducts_nothing_along_x_passes_no_current(any_front, conductivity, size):
    tissue = cc.Tissue(passive(size, 1, 0.01, tissue={"conductivity": conductivity}, solver=CORRECTED))
    tissue.voltage = start = coordinates(tissue)[0] ** 2
    tissue.advance(0.1)
    assert np.array_equal(tissue.voltage, start)
