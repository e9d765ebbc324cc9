"""Small meshes, and writers of mesh files that owe nothing to the readers under test."""

import struct
from itertools import product

import numpy as np
import pytest
from mpi4py import MPI

from streamhhj.mesh import entities, measures

COMM = MPI.COMM_WORLD
GMSH_TYPES = {(0, 1): 15, (1, 2): 1, (2, 3): 2, (2, 4): 3, (3, 4): 4, (3, 8): 5}
GMSH_TYPES |= {(2, 6): 9, (2, 10): 21, (2, 9): 20, (3, 10): 11, (3, 20): 29}


def grid(dim, n=3, without=()):
    """Points and simplices of [0, n]^dim, less the unit boxes at the corners `without`."""
    points = np.array(list(product(range(n + 1), repeat=dim)), dtype=float)
    strides = (n + 1) ** np.arange(dim)[::-1]
    paths = [p for p in product(range(dim), repeat=dim) if len(set(p)) == dim]
    cells = [
        corner @ strides + np.cumsum([0, *strides[list(path)]])
        for corner in product(range(n), repeat=dim)
        if corner not in without
        for path in paths
    ]
    return np.pad(points, ((0, 0), (0, 3 - dim))), np.array(cells)


def plane(points, cells, axis, value):
    """The facets on which a coordinate has the given value."""
    facets = np.vstack([np.delete(cells, i, axis=1) for i in range(cells.shape[1])])
    return np.unique(np.sort(facets[(points[facets, axis] == value).all(axis=1)]), axis=0)


def msh(points, blocks, names=(), *, version=4.1, binary=False, numbers=None):
    """A Gmsh file. Blocks are (dim, nodes, physical tags), and names (dim, tag, text)."""
    numbers = np.arange(1, len(points) + 1) if numbers is None else numbers
    blocks = sorted(((d, numbers[np.array(n)], tags) for d, n, tags in blocks), key=lambda b: b[0])

    def line(codes, *values):
        if binary:
            return struct.pack("<" + codes, *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def section(name, *parts):
        return b"$%s\n%s%s$End%s\n" % (name, b"".join(parts), b"\n" * binary, name)

    text = section(b"MeshFormat", b"%.1f %d 8\n" % (version, binary), line("i", 1) * binary)
    if names:
        listed = "".join(f'{dim} {tag} "{name}"\n' for dim, tag, name in names)
        text += f"$PhysicalNames\n{len(names)}\n{listed}$EndPhysicalNames\n".encode()
    if version == 2.2:
        records = [
            (GMSH_TYPES[dim, len(row)], tag, entity, *row)
            for entity, (dim, nodes, tags) in enumerate(blocks, start=1)
            for row in nodes
            for tag in tags or [0]
        ]
        elements = [
            line("i" * (4 + len(rest)), *((kind, 1, 2, i) if binary else (i, kind, 2)), *rest)
            for i, (kind, *rest) in enumerate(records, start=1)
        ]
        nodes = [line("iddd", number, *x) for number, x in zip(numbers, points, strict=True)]
        text += section(b"Nodes", b"%d\n" % len(nodes), *nodes)
        return text + section(b"Elements", b"%d\n" % len(elements), *elements)

    listed = [line("QQQQ", *np.bincount([dim for dim, _, _ in blocks], minlength=4))]
    count = sum(len(nodes) for _, nodes, _ in blocks)
    elements, serial = [line("QQQQ", len(blocks), count, 1, count)], iter(range(1, count + 1))
    for entity, (dim, nodes, tags) in enumerate(blocks, start=1):
        bounds, ends = ([0.0] * 6, [0]) if dim else ([0.0] * 3, [])
        codes = "i" + "d" * len(bounds) + "Q" + "i" * len(tags) + "Q" * len(ends)
        listed.append(line(codes, entity, *bounds, len(tags), *tags, *ends))
        elements.append(line("iiiQ", dim, entity, GMSH_TYPES[dim, nodes.shape[1]], len(nodes)))
        elements += [line("Q" * (1 + len(row)), next(serial), *row) for row in nodes]
    nodes = [line("QQQQ", 1, len(points), min(numbers), max(numbers))]
    nodes.append(line("iiiQ", blocks[-1][0], len(blocks), 0, len(points)))
    nodes += [line("Q", number) for number in numbers] + [line("ddd", *x) for x in points]
    text += section(b"Entities", *listed) + section(b"Nodes", *nodes)
    return text + section(b"Elements", *elements)


def shared(tmp_path, name, content):
    """The path of a file that rank 0 writes: bytes, or a function of the path."""
    path = COMM.bcast(tmp_path) / name
    if COMM.rank == 0:
        content(path) if callable(content) else path.write_bytes(content)
    COMM.barrier()
    return path


def cell_count(domain):
    return domain.mesh.topology.index_map(domain.mesh.topology.dim).size_global


def volume(domain):
    return measures.of_cells(domain.mesh).measure


def assert_planes(domain, planes):
    """Each tag has exactly the local facets, ghosts included, on its plane (axis, value)."""
    mesh = domain.mesh
    x = entities.vertex_points(mesh)[entities.incidence(mesh, mesh.topology.dim - 1, 0)]
    assert set(domain.groups) == set(planes)
    for tag, (axis, value) in planes.items():
        expected = np.flatnonzero(np.isclose(x[:, :, axis], value, rtol=1e-9).all(axis=1))
        assert COMM.allreduce(len(expected)) > 0
        assert domain.groups[tag].dtype == np.int32
        assert domain.groups[tag].tolist() == expected.tolist()


SHAPES = {1: "line", 2: "triangle", 3: "tetra"}
ENDS = {1: (0, 0), 2: (0, 3)}


def channel(dim):
    """Points, cells, the facets of both ends, and their tags."""
    points, cells = grid(dim)
    ends = [plane(points, cells, *where) for where in ENDS.values()]
    return points, cells, np.vstack(ends), np.repeat(list(ENDS), len(ends[0]))


def assert_channel(domain, dim, planes=ENDS):
    assert domain.mesh.geometry.dim == dim
    assert cell_count(domain) == {2: 18, 3: 162}[dim]
    assert volume(domain) == pytest.approx(3**dim)
    assert_planes(domain, planes)


def bend(x):
    return x + 0.2 * np.roll(x, 1, axis=-1) ** 2


def bent_cell(steps, order):
    """The points of one curved cell, and the cell."""
    points = bend(np.array([list(map(int, node)) for node in steps.split()]) / order)
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), np.arange(len(points))[None]


def assert_bent(domain, dim, order):
    nodes = np.vstack(COMM.allgather(entities.cell_nodes(domain.mesh)))
    np.testing.assert_allclose(nodes[0], bend(entities.lagrange(dim, order).points), atol=1e-14)


def table(*columns):
    """Lines of numbers. A single number stands for a column of it."""
    count = max(len(column) for column in columns if np.ndim(column))
    columns = [column if np.ndim(column) else np.full(count, column) for column in columns]
    return "".join(" ".join(f"{x:.17g}" for x in row) + "\n" for row in np.column_stack(columns))
