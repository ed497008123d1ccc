"""Mesh files. meshio's writers and closed forms are the references."""

import itertools
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from cellml_compile.errors import AccuracyWarning, Error, ModelWarning, UsageError
from cellml_compile.formats.meshes.checks import checked
from cellml_compile.formats.meshes.mesh import Block, Mesh
from cellml_compile.formats.meshes.reading import read_mesh, read_nodes

pytestmark = pytest.mark.filterwarnings("error")

CUBE = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]], float
)
TETRA = np.array([[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]])
TAGS = np.array([1, 1, 2, 2, 3, 3])
ANGLES = np.arange(6) / 4
FIBRES = np.stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES], axis=1)
SHEETS = np.tile([0.0, 0, 1], (6, 1))


def lines(*parts):
    """Text and tables, one after the other."""
    rows = [row for part in parts for row in ([[part]] if isinstance(part, (str, int)) else part)]
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def numbered(table, first):
    return [[number, *row] for number, row in enumerate(np.asarray(table).tolist(), first)]


def write(folder, **files):
    for suffix, text in files.items():
        (folder / f"m.{suffix}").write_text(text)
    return folder / f"m.{next(iter(files))}"


def carp(folder, points=CUBE, nodes=TETRA, kind="Tt", **more):
    elements = [[kind, *row, tag] for row, tag in zip(nodes, itertools.cycle(TAGS))]
    return write(folder, elem=lines(len(nodes), elements), pts=lines(len(points), points), **more)


def volume(mesh):
    """Of tetrahedra, with their signs."""
    corners = mesh.points[mesh.blocks[0].nodes]
    return np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 6


def assert_is_the_cube(mesh):
    (block,) = mesh.blocks
    assert np.array_equal(mesh.points, CUBE)
    assert (block.kind, block.nodes.tolist(), block.tags.tolist()) == ("tetra", TETRA.tolist(), TAGS.tolist())
    fibres, sheets = mesh.fibres.of(block)
    assert np.allclose(fibres[:, 0], FIBRES) and np.allclose(sheets[:, 0], SHEETS)


WRITERS = {
    "text.vtu": {"binary": False},
    "packed.vtu": {},
    "plain.vtu": {"compression": None},
    "text.vtk": {"binary": False},
    "binary.vtk": {},
    "old text.vtk": {"binary": False, "fmt_version": "4.2"},
    "old binary.vtk": {"fmt_version": "4.2"},
    "old.msh": {"fmt_version": "2.2"},
}


def by_meshio(path):
    meshio = pytest.importorskip("meshio")
    is_gmsh = path.suffix == ".msh"
    tags = dict.fromkeys(["gmsh:physical", "gmsh:geometrical"] if is_gmsh else ["elemTag"], TAGS)
    arrays = {name: [values] for name, values in {**tags, "fiber": 3 * FIBRES, "sheet": SHEETS}.items()}
    module = meshio.gmsh if is_gmsh else getattr(meshio, path.suffix[1:])
    module.write(path, meshio.Mesh(CUBE, [("tetra", TETRA)], cell_data=arrays), **WRITERS[path.name])
    return path


def gmsh_text(version):
    """Nodes and elements have gaps in their numbers, data is out of order, and a face marks the bottom."""
    nodes, labels = 10 * (TETRA + 1), 100 - np.arange(6)
    names = lines("$PhysicalNames", 2, '2 1 "the base #1"', '3 9 "ALL"', "$EndPhysicalNames")
    if version == "2.2":
        points = lines(8, [[10 * (row + 1), *point] for row, point in enumerate(CUBE)])
        solids = [[label, 4, 2, tag, 1, *row] for label, tag, row in zip(labels, TAGS, nodes)]
        again = [[200 + label, 4, 2, 9, 1, *row] for label, row in zip(labels, nodes)]
        elements = lines(13, "7 2 2 1 1 10 20 30", solids, again)
    else:
        volumes = [f"{tag} 0 0 0 1 1 1 2 {tag} 9 0" for tag in (1, 2, 3)]
        names += lines(
            "$Entities", "0 1 1 3", "1 0 0 0 1 0 0 0 0", "1 0 0 0 1 1 0 1 1 0", *volumes, "$EndEntities"
        )
        points = lines("1 8 10 80", "3 1 0 8", *range(10, 90, 10), CUBE)
        elements = lines("5 8 6 100", "1 1 1 1", "6 10 20", "2 1 2 1", "7 10 20 30")
        for tag in (1, 2, 3):
            elements += lines(f"3 {tag} 4 2", np.column_stack([labels, nodes])[tag == TAGS])
    text = lines("$MeshFormat", f"{version} 0 8", "$EndMeshFormat") + names
    text += f"$Nodes\n{points}$EndNodes\n$Elements\n{elements}$EndElements\n"
    for name, vectors in (("f0", FIBRES), ("s0", SHEETS)):
        rows = [[label, *vector] for label, vector in zip(labels, vectors)][::-1]
        text += lines("$ElementData", 1, f'"{name}"', 1, "0.0", 3, 0, 3, 6, rows, "$EndElementData")
    return text


def tetgen(folder, first=1):
    return write(
        folder,
        ele=lines(
            "# made by hand", "6\t4\t1", numbered(np.column_stack([TETRA + first, TAGS]), first), "# end"
        ),
        node=lines("8  3  0  0 # nodes", "", numbered(CUBE, first)),
        ortho=lines(6, np.hstack([FIBRES, SHEETS, np.cross(FIBRES, SHEETS)])),
        axi=lines(6, SHEETS),
        face=lines("1 1", [[first, first, first + 1, first + 2, -1]]),
    )


@pytest.mark.parametrize("name", WRITERS)
def test_what_meshio_writes(tmp_path, name):
    assert_is_the_cube(read_mesh(by_meshio(tmp_path / name), "mm"))


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_goes_by_numbers_and_keeps_every_group(tmp_path, version):
    mesh = read_mesh(write(tmp_path, msh=gmsh_text(version)), "mm")
    assert_is_the_cube(mesh)
    assert np.flatnonzero(mesh.nodes_of(mesh.tagged(["the base #1"], "tags"))).tolist() == [0, 1, 2]
    assert sum(map(len, mesh.tagged(["ALL"], "tags"))) == sum(map(len, mesh.tagged([9], "tags"))) == 6
    with pytest.warns(ModelWarning, match="also some of their boundary"):
        assert [block.kind for block in mesh.tagged([1], "tags")] == ["tetra"]
    with pytest.raises(UsageError, match=r"tags has 5, and no element has that tag\n.*ALL, (0, )?1, 2, 3, 9"):
        mesh.tagged([5], "tags")


@pytest.mark.parametrize("first", [0, 1])
def test_tetgen_from_any_of_its_files(tmp_path, first):
    tetgen(tmp_path, first)
    for suffix in ("node", "ele", "face", "ortho"):
        assert_is_the_cube(mesh := read_mesh(tmp_path / f"m.{suffix}", "mm"))
    assert np.flatnonzero(mesh.nodes_of(mesh.tagged([-1], "tags"))).tolist() == [0, 1, 2]
    assert {file.suffix for file in mesh.files} == {".node", ".ele", ".face", ".ortho"}
    axial = read_mesh(tmp_path / "m.axi", "mm").fibres
    assert np.array_equal(axial.along, SHEETS) and axial.sheets is None


@pytest.mark.parametrize("header", [[], [2]])
@pytest.mark.parametrize(
    ("newline", "encoding"), [("\n", "ascii"), ("\r\n", "utf-8-sig"), ("\r\n", "utf-16")]
)
def test_opencarp(tmp_path, header, newline, encoding):
    carp(tmp_path, 1000 * CUBE, lon=lines(*header, np.hstack([FIBRES, SHEETS + FIBRES])))
    for file in tmp_path.iterdir():
        text = re.sub(r"(?m)^(Tt.*)$", r"\1.0", file.read_text())
        file.write_bytes(text.replace("\n", newline).encode(encoding))
    assert_is_the_cube(read_mesh(tmp_path / "m.lon", "µm"))


def test_kinds_may_be_mixed_in_any_order_in_a_long_file(tmp_path, monkeypatch):
    monkeypatch.setattr("cellml_compile.formats.meshes.source._BYTES_AT_ONCE", 999)
    count = 600
    points = np.column_stack([np.arange(count + 2) // 2 / 100, np.arange(count + 2) % 2, np.zeros(count + 2)])
    rows = [("Tr", at, at + 1, at + 2, at) if at % 3 else ("Ln", at, at + 2, at) for at in range(count)]
    file = write(tmp_path, elem=lines(count, rows), pts=lines(count + 2, points))
    found = {block.kind: block for block in read_mesh(file, "mm").blocks}
    assert (len(found["line"]), len(found["triangle"])) == (count // 3, 2 * count // 3)
    assert all(np.array_equal(block.tags, block.numbers) for block in found.values())
    file.write_text(file.read_text().replace("Tr 590 ", "Tr 59O "))
    with pytest.raises(UsageError, match=r"m.elem:592: '59O'"):
        read_mesh(file, "mm")


@pytest.mark.parametrize("is_new", [False, True])
@pytest.mark.parametrize("is_binary", [False, True])
def test_polydata_with_lines_and_normals(tmp_path, is_new, is_binary):
    pytest.importorskip("meshio")

    def section(heading, values, kind=">i4"):
        values = np.ravel(values)
        return f"{heading}\n".encode() + (
            values.astype(kind).tobytes() + b"\n" if is_binary else lines([values]).encode()
        )

    def cells(name, *rows):
        flat, offsets = np.concatenate(rows), np.cumsum([0, *map(len, rows)])
        if is_new:
            heading = f"{name} {len(offsets)} {len(flat)}\nOFFSETS vtktypeint64"
            return section(heading, offsets, ">i8") + section("CONNECTIVITY vtktypeint64", flat, ">i8")
        return section(
            f"{name} {len(rows)} {len(rows) + len(flat)}", np.insert(flat, offsets[:-1], np.diff(offsets))
        )

    version, form = 5.1 if is_new else 3.0, "BINARY" if is_binary else "ASCII"
    head = f"# vtk DataFile Version {version}\n\n{form}\nDATASET POLYDATA\n"
    data = head.encode() + section("POINTS 6 float", CUBE[:6], ">f4")
    data += cells("POLYGONS", [0, 1, 2, 3], [0, 1, 4]) + cells("LINES", [4, 5])
    data += section("CELL_DATA 3\nSCALARS zone int\nLOOKUP_TABLE default", [7, 8, 9])
    data += section("POINT_DATA 6\nNORMALS Normals float", SHEETS, ">f4") + section(
        "VECTORS fibers float", FIBRES, ">f4"
    )
    (tmp_path / "m.vtk").write_bytes(data)
    mesh = read_mesh(tmp_path / "m.vtk", "mm")
    found = {block.kind: (block.nodes.tolist(), block.tags.tolist()) for block in mesh.blocks}
    assert found == {"line": ([[4, 5]], [7]), "quad": ([[0, 1, 2, 3]], [8]), "triangle": ([[0, 1, 4]], [9])}
    assert np.allclose(mesh.fibres.of(mesh.blocks[0])[0], FIBRES[None, 4:])


def test_raw_appended_arrays_are_not_swapped(tmp_path):
    """Their sizes are such that an offset in base64 is that of the next array in bytes."""
    pytest.importorskip("meshio")
    arrays, data = [], b""
    named = {"a": SHEETS, "b": SHEETS, "c": SHEETS, "fibres": FIBRES, "sheets": SHEETS, "tags": TAGS}
    named |= {
        "Points": CUBE,
        "connectivity": TETRA.ravel(),
        "offsets": 4 * np.arange(1, 7),
        "types": np.full(6, 10),
    }
    for name, values in named.items():
        kind = f'type="{values.dtype.name.title()}" NumberOfComponents="{values[0].size}"'
        arrays.append(f'<DataArray {kind} Name="{name}" format="appended" offset="{len(data)}"/>')
        data += np.uint32(values.nbytes).tobytes() + values.tobytes() + b"\0" * 2 * (values.ndim > 1)
    head = (
        '<VTKFile type="UnstructuredGrid" version="2.2" byte_order="LittleEndian"><UnstructuredGrid>'
        f'<Piece NumberOfPoints="8" NumberOfCells="6"><CellData>{"".join(arrays[:6])}</CellData>'
        f"<Points>{arrays[6]}</Points><Cells>{''.join(arrays[7:])}</Cells></Piece></UnstructuredGrid>"
    )
    file = tmp_path / "m.vtu"
    file.write_bytes(
        head.encode() + b'<AppendedData encoding="raw">\n_' + data + b"\n</AppendedData></VTKFile>"
    )
    assert_is_the_cube(read_mesh(file, "mm"))


def test_what_meshio_would_leave_out_is_refused(tmp_path, capfd):
    file = by_meshio(tmp_path / "text.vtu")
    text = file.read_text()
    file.write_text(re.sub(r"(?s)<Piece.*</Piece>", r"\g<0>\g<0>", text))
    with pytest.raises(UsageError, match="has 2 pieces"):
        read_mesh(file, "mm")
    file.write_text(text.replace("10\n10\n", "10\n11\n", 1))
    capfd.readouterr()
    with pytest.raises(UsageError, match="cells of VTK's type 11"):
        read_mesh(file, "mm")
    assert capfd.readouterr() == ("", "")


def test_only_vtk_needs_meshio(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "meshio", None)
    assert len(read_mesh(carp(tmp_path), "mm").points) == 8
    with pytest.raises(Error, match="pip install meshio"):
        read_mesh(write(tmp_path, vtu="<VTKFile/>"), "mm")


@pytest.mark.parametrize(
    "name", [*WRITERS, "2.2", "4.1", "m.pts", "m.elem", "m.lon", "m.node", "m.ele", "m.ortho"]
)
def test_a_file_cut_anywhere_is_refused_or_loses_nothing_that_it_declared(tmp_path, name):
    if name in WRITERS:
        file = by_meshio(tmp_path / name)
    elif name in ("2.2", "4.1"):
        file = write(tmp_path, msh=gmsh_text(name))
    else:
        carp(tmp_path, lon=lines(np.hstack([FIBRES, SHEETS])))
        file = tetgen(tmp_path).with_name(name)
    whole, refused = file.read_bytes(), 0
    for size in (sizes := range(0, len(whole), 1 + len(whole) // 30)):
        file.write_bytes(whole[:size])
        try:
            mesh = read_mesh(file, "mm")
        except UsageError as error:
            refused += 1
            assert str(tmp_path) in str(error)
        else:
            assert np.array_equal(mesh.points, CUBE) and np.array_equal(mesh.blocks[0].nodes, TETRA)
            assert mesh.fibres is None or np.allclose(mesh.fibres.of(mesh.blocks[0])[0][:, 0], FIBRES)
    assert refused > 0.8 * len(sizes)


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        ("elem", "Tt 0 5 1 6 3\n", "", r"m.elem:6: the file ends after 5 of its 6 elements"),
        (
            "elem",
            "1 6 3\n",
            "1 6",
            r"m.elem:7: this element has the wrong number of nodes.*\n  Is it cut short",
        ),
        ("elem", "6\n", "5\n", r"m.elem:7: the file goes on after the 5 elements"),
        (
            "elem",
            "Tt 0 3 7",
            "\n# note\nTt 0 3 8",
            r"m.elem:6: element 2 has the node 8, and .*m.pts has the nodes 0 to 7",
        ),
        ("elem", "Tt 0 3 7", "Tt 0 3 4294967303", r"m.elem:4: an element's nodes and its tag must be whole"),
        ("elem", "7 6 2", "7 6 2.5", r"m.elem:4: an element's nodes and its tag must be whole"),
        ("elem", "Tt 0 3 7", "Oc 0 3 7", r"m.elem:4: 'Oc'.*\n  The types of element are Ln, Tr"),
        ("pts", "1.0 1.0 0.0", "1,0 1,0 0,0", r"m.pts:4: '1,0'.*\n.*decimal point"),
        ("pts", "1.0 1.0 0.0", "1.0 nan 0.0", r"m.pts:4: 'nan', among the nodes, is no finite number"),
        ("pts", "1.0 1.0 0.0", "1.0 1.0", r"m.pts:4: this line has 2 numbers, where the nodes have 3"),
        ("pts", "8\n", "", r"m.pts:1: this line should give the number of nodes"),
        (
            "lon",
            "1.0 0.0 0.0\n",
            "",
            r"m.lon:6: direction 4 is the last of 5, and .* has 6 elements and 8 nodes",
        ),
        ("pts", "1.0 0.0 0.0", "-1.0 0.5 0.5", r"m.elem:\d: element [05], at .* is inverted, and overlaps"),
    ],
)
def test_a_fault_is_told_with_its_place(tmp_path, suffix, old, new, message):
    file = carp(tmp_path, lon=lines(1, FIBRES)).with_suffix(f".{suffix}")
    file.write_text(file.read_text().replace(old, new, 1))
    with pytest.raises(UsageError, match=message):
        read_mesh(file, "mm")


@pytest.mark.parametrize(
    ("points", "nodes", "message"),
    [
        (
            CUBE,
            [*TETRA[:4], [4, 0, 5, 6], TETRA[5]],
            r"m.elem:6: element 4, at \(0.5, 0.25, 0.75\) mm, is inverted",
        ),
        (CUBE, [*TETRA, [0, 1, 2, 3]], r"m.elem:8: element 6, at \(0.5, 0.5, 0\) mm, is flat"),
        (CUBE, [*TETRA, [6, 0, 1, 2]], r"m.elem:8: element 6, .* repeats an earlier element"),
        ([*CUBE, [9e9, 0, 0]], TETRA, r"m.pts:10: node 8, at \(9e\+09, 0, 0\) mm, is unused"),
        (
            [*CUBE, CUBE[1]],
            [*TETRA[:5], [0, 5, 8, 6]],
            r"m.pts:10: node 8, .* at the same place as an earlier",
        ),
    ],
)
def test_what_can_be_mended_is_mended_with_a_warning(tmp_path, points, nodes, message):
    with pytest.warns(ModelWarning, match=message):
        assert volume(read_mesh(carp(tmp_path, points, nodes), "mm")) == pytest.approx(1)


def test_one_orientation_for_all_is_no_fault(tmp_path):
    assert volume(read_mesh(carp(tmp_path, CUBE * [-1, 1, 1]), "mm")) == pytest.approx(1)


def test_a_sheet_may_face_either_way_but_not_fold(tmp_path):
    assert len(read_mesh(carp(tmp_path, CUBE[:4], [[0, 1, 2], [0, 3, 2]], "Tr"), "mm").blocks[0]) == 2
    with pytest.raises(UsageError, match="is inverted, and overlaps its neighbour"):
        read_mesh(carp(tmp_path, [*CUBE[:3], [0.9, 0.1, 0]], [[0, 1, 2], [0, 2, 3]], "Tr"), "mm")


@pytest.mark.parametrize("order", ["01234567", "01234765", "45670321", "01324576"])
def test_the_orders_of_a_hexahedrons_corners(tmp_path, order):
    mesh = read_mesh(carp(tmp_path, CUBE, [[*order]], "Hx"), "mm")
    corners = mesh.points[mesh.blocks[0].nodes[0]]
    edges = corners[[1, 3, 4]] - corners[0]
    assert np.allclose(corners[0] + CUBE @ edges, corners) and np.linalg.det(edges) == pytest.approx(1)
    with pytest.raises(UsageError, match=r"m.elem:2: element 0, .* is twisted"):
        read_mesh(carp(tmp_path, CUBE, [[*"01235467"]], "Hx"), "mm")


@pytest.mark.parametrize(
    ("kind", "corners"),
    [
        ("line", [0, 1]),
        ("triangle", [0, 1, 3]),
        ("quad", [0, 1, 2, 3]),
        ("tetra", [0, 1, 3, 4]),
        ("wedge", [0, 1, 3, 4, 5, 7]),
        ("hexahedron", range(8)),
    ],
)
@pytest.mark.parametrize("seed", range(4))
def test_second_order_is_split_whatever_the_order_of_its_nodes(kind, corners, seed):
    spatial = pytest.importorskip("scipy.spatial")
    random, ends = np.random.default_rng(seed), CUBE[list(corners)]
    middles = {tuple((a + b) / 2) for a, b in itertools.combinations(ends, 2)}
    flat = np.vstack([ends, random.permutation(sorted(middles))])
    points = flat @ (np.eye(3) + random.uniform(-0.45, 0.45, (3, 3)))
    mesh = checked(Mesh(points, (Block.of(kind, [range(len(points))], 5, [0]),)))
    (block,), axes = mesh.blocks, mesh.dimensions

    def size(nodes):
        return np.ptp(flat[nodes, 0]) if axes == 1 else spatial.ConvexHull(flat[nodes, :axes]).volume

    assert block.tags.tolist() == [5] * 2**axes and mesh.used().all()
    assert np.allclose([*map(size, block.nodes)], size(slice(None)) / 2**axes)
    inside = random.dirichlet(np.ones(len(ends)), 50) @ ends[:, :axes]
    if axes > 1:
        found = [spatial.Delaunay(flat[nodes, :axes]).find_simplex(inside) >= 0 for nodes in block.nodes]
        assert (np.sum(found, axis=0) == 1).all()


def test_a_line_conducts_unless_it_is_an_edge_outside_opencarp():
    blocks = (
        Block.of("triangle", [[0, 1, 2], [0, 2, 3]], 0, [0, 1]),
        Block.of("line", [[0, 2], [1, 3]], 0, [2, 3]),
    )
    assert len(checked(Mesh(CUBE[:4], blocks)).blocks[1]) == 2
    with pytest.warns(ModelWarning, match="element 2, .* is a face or an edge of another"):
        assert checked(Mesh(CUBE[:4], blocks), faces_conduct=False).blocks[1].nodes.tolist() == [[1, 3]]


def test_units_are_needed_and_an_unlikely_size_is_questioned(tmp_path):
    file = carp(tmp_path, 40_000 * CUBE)
    with pytest.warns(
        AccuracyWarning, match="40000 mm across, which is too large .* in um it would be 40 mm"
    ):
        read_mesh(file, "mm")
    with pytest.warns(AccuracyWarning, match="0.1 mm across, which is too small"):
        read_mesh(carp(tmp_path, 100 * CUBE), "um")
    with pytest.raises(UsageError, match="must be one of um, mm, cm, m, not ''"):
        read_mesh(file, "")


def test_arrays_and_files_can_be_named(tmp_path):
    file = by_meshio(tmp_path / "packed.vtu")
    other = read_mesh(file, "mm", fibres="sheet").fibres
    assert np.array_equal(other.along, SHEETS) and other.sheets is None
    np.save(tmp_path / "f.npy", np.tile([0, 2.0], (8, 1)))
    nodal = read_mesh(file, "mm", fibres=tmp_path / "f.npy").fibres
    assert nodal.on_nodes and np.array_equal(nodal.along, np.tile([0, 1, 0], (8, 1)))
    with pytest.raises(UsageError, match="Did you mean fiber"):
        read_mesh(file, "mm", fibres="fibre")
    with pytest.raises(UsageError, match="Did you mean elemTag"):
        read_mesh(file, "mm", tags="elemtags")


def test_lists_of_nodes(tmp_path):
    mesh = read_mesh(carp(tmp_path), "mm")
    for text in ({"vtx": "2\nintra\n7\n0\n"}, {"vtx": "2\n7\n0"}, {"txt": "7\n0\n"}):
        assert read_nodes(write(tmp_path, **text), mesh).tolist() == [7, 0]
    with pytest.raises(UsageError, match=r"m.vtx:4: node 8 is not in .*m.pts, whose nodes are 0 to 7"):
        read_nodes(write(tmp_path, vtx="2\nextra\n1\n8\n"), mesh)
    with pytest.raises(UsageError, match=r"m.vtx:3: the file ends after 1 of its 2 nodes"):
        read_nodes(write(tmp_path, vtx="2\nextra\n1\n"), mesh)


def test_the_public_ventricle_is_the_same_in_each_form(shared):
    pytest.importorskip("meshio")
    folder = shared / "meshes"
    forms = {"elem": "um", "vtu": "mm", "msh": "mm"}
    first, *others = (
        read_mesh(folder / f"derived_ellipsoid/lv.{form}", units) for form, units in forms.items()
    )
    for other in others:
        assert np.array_equal(other.blocks[0].nodes, first.blocks[0].nodes)
        assert np.allclose(other.points, first.points, rtol=0, atol=1e-6)
        assert np.allclose(other.fibres.along, first.fibres.along) and np.allclose(
            other.fibres.sheets, first.fibres.sheets
        )
    assert len(read_nodes(folder / "derived_ellipsoid/lv_apex.vtx", first)) == 61
    stem = folder / "chaste_ellipsoid/ellipsoid_8225_elements"
    curved = read_mesh(Path(f"{stem}_quad.ele"), "cm", stem.with_suffix(".ortho"))
    assert curved.used().all() and volume(curved) == pytest.approx(volume(first), rel=1e-5)
    assert np.allclose(curved.fibres.of(curved.blocks[0])[0][::8], first.fibres.of(first.blocks[0])[0])


@pytest.mark.parametrize(
    ("name", "units", "elements"),
    [
        ("carp_right_atrium/Fibre_Labarthe.pts", "um", 31174),
        ("chaste_box_heart/box_heart.node", "mm", 139),
        ("vtk_left_atrium/LA_model.vtk", "mm", 17444),
    ],
)
def test_the_other_public_meshes(shared, name, units, elements):
    pytest.importorskip("meshio")
    mesh = read_mesh(shared / "meshes" / name, units)
    assert sum(map(len, mesh.blocks)) == len(mesh.fibres.along) == elements
