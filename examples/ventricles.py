"""Makes idealised ventricles of a guinea pig's size, paces their apex, and draws the activation map and the ECG."""

import argparse
import itertools
from pathlib import Path

import numpy as np

import cellml_compile as cc

# Half ellipsoids, in mm: a centre and three radii. The apex points down z.
LEFT = {"outer": ((0, 0, 0), (5, 5, 9.5)), "inner": ((0, 0, 0), (2.9, 2.9, 7.8))}
RIGHT = {"outer": ((2.5, 0, 0), (5.6, 4.7, 7.8)), "inner": ((2.5, 0, 0), (4.5, 3.6, 6.7))}
BASE = 1.5


def outside(points, ellipsoid):
    """Roughly how far each point lies outside, and the direction in which that grows."""
    centre, radii = map(np.array, ellipsoid)
    scaled = (points - centre) / radii
    size, slope = np.linalg.norm(scaled, axis=1), np.linalg.norm(scaled / radii, axis=1) + 1e-12
    return (size - 1) * (size + 1e-12) / slope, scaled / radii / slope[:, None]


def wall(points, ventricle):
    """The distance out of a wall, the depth in it from 0 at the endocardium to 1, and the outward direction."""
    (outer, normal), (inner, _) = (outside(points, ventricle[side]) for side in ("outer", "inner"))
    return np.maximum.reduce([outer, -inner, points[:, 2] - BASE]), inner / (inner - outer), normal


def distance(points):
    free_wall = np.maximum(wall(points, RIGHT)[0], -outside(points, LEFT["inner"])[0])
    return np.minimum(wall(points, LEFT)[0], np.where(outside(points, LEFT["outer"])[0] > -1, free_wall, 1))


def tetrahedra(spacing):
    """Those of a body-centred lattice that lie in the walls, with the nodes that stick out drawn in."""
    unit, counts = (
        spacing * 2 ** (1 / 3) / 2,
        np.ceil(np.array([14.5, 11, 12]) / spacing / 2 ** (1 / 3)).astype(int),
    )
    origin, parts = np.array([-5.5, -5.5, -10]), []
    centres = 2 * np.indices(counts).reshape(3, -1).T + 1
    centres = centres[distance(origin + unit * centres) < 3 * spacing]
    for axis, (a, b) in itertools.product(
        range(3), itertools.pairwise([(1, 1), (-1, 1), (-1, -1), (1, -1), (1, 1)])
    ):
        corners = centres[:, None] + np.roll([(0, 0, 0), (2, 0, 0), (1, *a), (1, *b)], axis, axis=1)
        parts.append(corners[distance(origin + unit * corners.mean(axis=1)) < 0])
    numbers, elements = np.unique(
        np.ravel_multi_index(np.vstack(parts).T, 2 * counts + 2).T, return_inverse=True
    )
    points = origin + unit * np.column_stack(np.unravel_index(numbers, 2 * counts + 2))
    slopes = np.column_stack([distance(points + step) - distance(points - step) for step in unit * np.eye(3)])
    points -= np.clip(distance(points), 0, 0.6 * unit)[:, None] * slopes / (2 * unit)
    return points, elements.reshape(-1, 4)


def fibres(points):
    """They wind round each ventricle, from 60 degrees upward on the inside to 60 downward on the outside."""
    left, right = wall(points, LEFT), wall(points, RIGHT)
    is_left = left[0] < np.maximum(right[0], 0)
    depth, normal = np.where(is_left, left[1], right[1]), np.where(is_left[:, None], left[2], right[2])
    around = np.cross((1e-6, 0, 1), normal)
    around /= np.linalg.norm(around, axis=1, keepdims=True)
    angle = np.radians(60 - 120 * np.clip(depth, 0, 1))[:, None]
    return np.cos(angle) * around + np.sin(angle) * np.cross(normal, around)


def write_mesh(folder, spacing):
    """In openCARP's files."""
    points, elements = tetrahedra(spacing)
    folder.mkdir(parents=True, exist_ok=True)
    np.savetxt(folder / "heart.pts", points, "%.5f", header=str(len(points)), comments="")
    np.savetxt(folder / "heart.elem", elements, "Tt %d %d %d %d 1", header=str(len(elements)), comments="")
    np.savetxt(folder / "heart.lon", fibres(points[elements].mean(axis=1)), "%.5f", header="1", comments="")
    return folder / "heart.pts"


def configuration(mesh_file, model, duration, bidomain):
    """The conductivities are for illustration. A monodomain has the two spaces in series."""
    config = {
        "mesh": {"file": mesh_file, "units": "mm"},
        "tissue": {"conductivity": {"along": "0.0887 S/m", "across": "0.0343 S/m"}},
        "cell": {"model": model},
        "solver": {"duration": f"{duration} ms", "step": "0.02 ms" if bidomain else "auto"},
        "stimulus": [
            {
                "centre": ["0 mm", "0 mm", "-9.5 mm"],
                "radius": "2 mm",
                "duration": "1 ms",
                "current": "-50 uA/uF",
            }
        ],
        "electrode": [
            {"name": "below", "at": ["0 mm", "0 mm", "-30 mm"]},
            {"name": "left", "at": ["-25 mm", "0 mm", "-4 mm"]},
        ],
        "output": {"probes": "1 ms"},
    }
    if bidomain:
        config["tissue"] = {"conductivity": {"along": "0.34 S/m", "across": "0.06 S/m"}}
        config["bidomain"] = {"extracellular_conductivity": {"along": "0.12 S/m", "across": "0.08 S/m"}}
    return config


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spacing", type=float, default=0.18, help="in mm; 0.4 is quick, but too coarse")
    parser.add_argument("--model", default="luo_rudy_1991")
    parser.add_argument("--duration", type=float, default=450, help="in ms")
    parser.add_argument("--bidomain", action="store_true")
    given = parser.parse_args()
    mesh = write_mesh(Path("ventricles/mesh"), given.spacing)
    summary = cc.Tissue(configuration(mesh, given.model, given.duration, given.bidomain)).run("ventricles")
    print(f"{summary['activated']:,} of {summary['nodes']:,} nodes fired, the last at", end=" ")
    print(f"{summary['last_activation_ms']:.1f} ms. The picture is ventricles/tissue.png.")
    print(
        f"In its worst direction, the velocity is {max(map(abs, summary['velocity_error'].values())):.0%} off."
    )
