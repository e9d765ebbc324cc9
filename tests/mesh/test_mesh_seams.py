"""Facets that do not match draw a warning, and sound meshes draw none."""

import dolfinx
import numpy as np
import pytest
from mesh_files import COMM, grid
from scipy.spatial.transform import Rotation

from streamhhj import Domain, box
from streamhhj.mesh import entities, maps, rows
from streamhhj.mesh.build import from_arrays

pytestmark = pytest.mark.parallel
MISMATCH = "touch or overlap cells whose facets do not match"


def block(dim, n, start=0.0, order=1):
    """The nodes (cells, nodes, dim) of a unit cube that begins at x = start."""
    points, cells = grid(dim, n)
    nodes = maps.barycentric(entities.lagrange(dim, order).points) @ points[cells, :dim] / n
    return nodes + start * np.eye(dim)[0]


def warnings(caplog, *parts, shape=lambda x: x, join=False):
    """What the union of the parts draws. With `join`, they share the nodes that coincide."""
    x = np.vstack(parts)
    count, width, dim = x.shape
    part = np.repeat(np.arange(len(parts)), [len(each) * width for each in parts])
    x = x.reshape(-1, dim)
    numbers = rows.classify(np.column_stack([x.round(9), 0 * part if join else part]))
    points = np.empty((numbers.max() + 1, dim))
    points[numbers] = x
    owners = np.arange(count) * max(COMM.size - 1, min(COMM.size, 2)) // count  # rank 2 has none
    from_arrays(COMM, shape(points), numbers.reshape(count, width), owners=owners)
    return COMM.bcast(caplog.text)


def tilted(x):
    """Turned, moved from the origin, and rounded to single precision."""
    dim = x.shape[1]
    turn = Rotation.from_rotvec([0.3 * (dim - 2), 0, 0.7]).as_matrix()[:dim, :dim]
    return (x @ turn + 5).astype(np.float32)


def bent(x):
    """The planes x = constant become quarters of cylinders, of radius 1 + x."""
    y = x.copy()
    y[:, 0], y[:, 1] = (1 + x[:, 0]) * np.array([np.cos(1.5 * x[:, 1]), np.sin(1.5 * x[:, 1])])
    return y


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("shape", [lambda x: x, tilted, bent, lambda x: 1e-9 * x])
@pytest.mark.parametrize(("counts", "join"), [((2, 3), False), ((2, 4), True), ((4, 2), True)])
def test_blocks_that_do_not_match(caplog, dim, shape, counts, join):
    parts = block(dim, counts[0]), block(dim, counts[1], 1)
    assert MISMATCH in warnings(caplog, *parts, shape=shape, join=join)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("counts", [(2, 3), (2, 4), (4, 2)])
def test_curved_blocks_that_do_not_match(caplog, dim, counts):
    parts = block(dim, counts[0], order=2), block(dim, counts[1], 1, order=2)
    assert MISMATCH in warnings(caplog, *parts, shape=bent)


def test_squares_cut_along_different_diagonals(caplog):
    mirrored = block(3, 1, 1) * [1, -1, 1] + [0, 1, 0]
    text = warnings(caplog, block(3, 1), mirrored, join=True)
    assert f"4 boundary facet(s) {MISMATCH}" in text
    assert "one at (1, " in text


@pytest.mark.parametrize("dim", [2, 3])
def test_a_part_inside_another(caplog, dim):
    assert MISMATCH in warnings(caplog, block(dim, 2), 0.3 + 0.1 * block(dim, 1))


@pytest.mark.parametrize("dim", [2, 3])
def test_matching_facets_are_reported_once(caplog, dim):
    text = warnings(caplog, block(dim, 2), block(dim, 2, 1))
    assert "facets coincide" in text
    assert MISMATCH not in text


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("order", "shape"), [(1, lambda x: x), (1, tilted), (2, bent)])
def test_a_thin_wall_is_no_seam(caplog, dim, order, shape):
    parts = block(dim, 4, order=order), block(dim, 5, 1.001, order)
    assert warnings(caplog, *parts, shape=shape) == ""


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("order", [1, 2])
def test_boundary_layers_are_no_seam(caplog, dim, order):
    def layered(x):
        y = x.copy()
        y[:, 0] = np.interp(x[:, 0], np.linspace(0, 1, 5), [0, 1e-8, 1e-7, 1e-3, 1])
        return bent(y) if dim == 2 else y + 0.3 * y[:, 1:2] * [1, 0, 0] + 100

    assert warnings(caplog, block(dim, 4, order=order), shape=layered) == ""


def test_a_sharp_trailing_edge_is_no_seam(caplog):
    def wedge(x):  # the slit at x = 1, y < 0.5 opens by a thousandth of a radian
        return x + np.column_stack(
            [1e-3 * (x[:, 0] > 1) * np.maximum(0.5 - x[:, 1], 0), 0 * x[:, 0]]
        )

    right = block(2, 4, 1)
    right[..., 0] += 1e-8 * (right[..., 1] < 0.5)
    assert warnings(caplog, block(2, 4), right, shape=wedge, join=True) == ""


def test_a_mesh_from_dolfinx(caplog):
    def strip(cells):
        mesh = dolfinx.mesh.create_rectangle(COMM, [[0, 0], [3, 1]], cells)
        kept = dolfinx.mesh.locate_entities(mesh, 2, lambda x: abs(x[0] - 1.5) > 0.4)
        return dolfinx.mesh.create_submesh(mesh, 2, kept)[0]

    mesh = strip([6, 2])
    Domain.from_meshtags(mesh)
    box([1, 1, 1], [3, 3, 3], perturb=0.2)
    assert COMM.bcast(caplog.text) == ""
    mesh.geometry.x[mesh.geometry.x[:, 0] > 1.5] += [-1, 0.1, 0]
    Domain.from_meshtags(mesh)
    assert MISMATCH in COMM.bcast(caplog.text)
