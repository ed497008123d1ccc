"""Small tissues on meshes, which are written in openCARP's files."""

import numpy as np

from benchmarks.boxes import box
from tests.tissues import excitable, passive

_NAMES = {
    "line": "Ln",
    "triangle": "Tr",
    "quad": "Qd",
    "tetra": "Tt",
    "pyramid": "Py",
    "wedge": "Pr",
    "hexahedron": "Hx",
}
TURN = np.linalg.qr(np.array([[1.0, 2, 3], [-2, 1, 0.5], [0.3, -1, 2]]))[0]
TURN *= np.linalg.det(TURN)


def written(folder, points, blocks, tags=None, fibres=None, name="mesh"):
    """The table [mesh]. `blocks` has the elements by kind, and `tags` is a function of their centres."""
    rows = [
        " ".join([_NAMES[kind], *map(str, nodes), str(int(tags(points[nodes].mean(axis=0))) if tags else 0)])
        for kind, elements in blocks.items()
        for nodes in elements.tolist()
    ]
    (folder / f"{name}.elem").write_text("\n".join([str(len(rows)), *rows, ""]))
    np.savetxt(folder / f"{name}.pts", points, header=str(len(points)), comments="")
    if fibres is not None:
        fibres = np.broadcast_to(fibres, (len(rows), np.shape(fibres)[-1]))
        np.savetxt(folder / f"{name}.lon", fibres, header=str(fibres.shape[1] // 3), comments="")
    return {"file": str(folder / f"{name}.pts"), "units": "mm"}


def of_a_box(folder, size, spacing, kind="tetra", shake=0, **more):
    points, elements = box(size, spacing, kind, shake)
    return written(folder, points, {kind: elements}, **more)


def on(mesh, config):
    return {"mesh": mesh, **{key: table for key, table in config.items() if key != "grid"}}


def passive_on(mesh, step, **tables):
    return on(mesh, passive([1], 1, step, **tables))


def excitable_on(mesh, **tables):
    return on(mesh, excitable(1, 1, 1, **tables))
