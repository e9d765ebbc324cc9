"""Boxes, meshes from arrays and from DOLFINx, refinement, and the description of a mesh."""

import dolfinx
import numpy as np
import pytest
from mesh_files import COMM, assert_planes, cell_count, grid, plane, volume
from mpi4py import MPI

from streamhhj import Domain, InputError, box
from streamhhj.mesh import as_domain, entities, measures, rows
from streamhhj.mesh.build import from_arrays
from streamhhj.mesh.components import components
from streamhhj.mesh.inspection import describe
from streamhhj.mesh.refinement import refined
from streamhhj.mesh.topology import Betti, betti_numbers

parallel = pytest.mark.parallel


def centres(mesh):
    """The centres of all cells, in an order that no numbering affects."""
    x = np.vstack(mesh.comm.allgather(entities.cell_nodes(mesh).mean(axis=1)))
    return x[np.lexsort(x.round(9).T)]


def assert_ghosted(domain):
    topology = domain.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    cells = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    assert np.all(cells[topology.interprocess_facets()] == 2)


@pytest.mark.parametrize(
    "cells",
    [
        pytest.param([1, 1], marks=parallel),
        [5, 3],
        [1, 1, 1],
        pytest.param([2, 3, 2], marks=parallel),
    ],
)
def test_box_is_split_as_by_dolfinx(cells):
    dim = len(cells)
    size = [2.0, 0.7, 3.0][:dim]
    domain = box(size, cells)
    create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
    theirs = create(MPI.COMM_SELF, [[0.0] * dim, size], cells)
    np.testing.assert_allclose(centres(domain.mesh), centres(theirs))
    assert_planes(domain, {1 + i: (i // 2, size[i // 2] * (i % 2)) for i in range(2 * dim)})
    assert list(domain.names) == ["left", "right", "bottom", "top", "back", "front"][: 2 * dim]
    assert_ghosted(domain)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=parallel)])
def test_perturbed_and_refined_box_is_the_same_on_any_ranks(dim):
    def make(comm, **options):
        return box([1] * dim, [3] * dim, perturb=0.2, comm=comm, **options).mesh

    np.testing.assert_allclose(*(centres(make(c, refine=1)) for c in (COMM, MPI.COMM_SELF)))
    x = 3 * entities.vertex_points(make(MPI.COMM_SELF))
    shift = np.abs(x - np.rint(x))
    assert 0.1 < shift.max() <= 0.2
    assert np.sum(shift > 1e-12) == dim * 2**dim


@pytest.mark.parametrize("owners", [COMM.size - 1, np.arange(18) % COMM.size])
@parallel
def test_cells_go_to_their_owners(owners):
    points, cells = grid(2)
    facets = {1: plane(points, cells, 0, 0), 2: plane(points, cells, 1, 2)}
    domain = from_arrays(COMM, points[:, :2], cells, facets, {"both": (1, 2)}, owners=owners)
    assert entities.owned(domain.mesh, 2) == np.sum(np.broadcast_to(owners, 18) == COMM.rank)
    assert domain.names == {"both": (1, 2)}
    for each in (domain, refined(domain, 1)):
        assert_planes(each, {1: (0, 0), 2: (1, 2)})
        assert_ghosted(each)


def curved(dim, order):
    """[0, 2]^dim with shuffled vertices, under a map that keeps the planes x = constant."""
    points, cells = grid(dim, 2)
    cells = np.random.default_rng(0).permuted(cells, axis=1)
    reference = entities.lagrange(dim, order).points
    x = np.column_stack([1 - reference.sum(axis=1), reference]) @ points[cells, :dim]
    x = np.rint(x.reshape(-1, dim) * order)
    numbers = rows.classify(x)
    nodes = np.empty((numbers.max() + 1, dim))
    nodes[numbers] = x
    inlet, middle = (
        rows.find(nodes, order * points[plane(points, cells, 0, at).ravel(), :dim]) for at in (0, 1)
    )
    nodes /= order
    nodes[:, 1] *= 1 + 0.05 * nodes[:, 0] ** (order - 1)
    return from_arrays(COMM, nodes, numbers.reshape(len(cells), -1), {1: inlet, 2: middle})


@pytest.mark.parametrize(
    ("dim", "order"), [(2, 1), (2, 2), (2, 4), (3, 1), (3, 2), pytest.param(3, 3, marks=parallel)]
)
def test_refinement_keeps_tags_and_shape(dim, order):
    coarse = curved(dim, order)
    fine = refined(coarse, 1)
    assert cell_count(fine) == 2**dim * cell_count(coarse)
    assert_planes(fine, {1: (0, 0), 2: (0, 1)})
    for domain in (coarse, fine):
        exact = 2 ** (dim - 1) * (2 + 0.05 * 2**order / order)
        assert volume(domain) == pytest.approx(exact, rel=1e-13)
    x = fine.mesh.geometry.x
    steps = 2 * order * x[:, 1] / (1 + 0.05 * x[:, 0] ** (order - 1))
    np.testing.assert_allclose(steps, np.rint(steps), atol=1e-12)


def test_refinement_does_not_degrade_tetrahedra():
    def worst(refine):
        corners = entities.cell_nodes(box([1, 1, 1], [1, 1, 1], refine=refine).mesh)
        return COMM.allreduce(measures.quality(corners).min(initial=1), op=MPI.MIN)

    assert worst(3) == pytest.approx(worst(1))


def test_quality_of_regular_simplices_is_one():
    tetrahedron = np.array([[[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1.0]]])
    assert measures.quality(tetrahedron) == pytest.approx(1)
    assert measures.quality(np.array([[[0, 0], [2, 0], [1, 3**0.5]]])) == pytest.approx(1)


@pytest.mark.parametrize("ghosts", ["shared_facet", "none"])
@parallel
def test_from_meshtags(ghosts):
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4, ghost_mode=dolfinx.mesh.GhostMode[ghosts])
    middle = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.5))
    tags = dolfinx.mesh.meshtags(mesh, 1, middle[middle < entities.owned(mesh, 1)], 7)
    domain = Domain.from_meshtags(mesh, tags, {"cut": 7})
    assert domain.mesh is mesh
    assert domain.names == {"cut": (7,)}
    assert_planes(domain, {7: (0, 0.5)})


def test_from_meshtags_refuses():
    mesh, other = (dolfinx.mesh.create_unit_square(COMM, 4, 4) for _ in range(2))
    other.topology.create_entities(1)
    nothing = np.empty(0, dtype=np.int32)
    squares = dolfinx.mesh.create_unit_square(COMM, 4, 4, dolfinx.mesh.CellType.quadrilateral)
    for arguments, cause in [
        ((squares,), "quadrilateral"),
        ((mesh, dolfinx.mesh.meshtags(mesh, 2, nothing, nothing)), "facet tags"),
        ((mesh, dolfinx.mesh.meshtags(other, 1, nothing, nothing)), "another mesh"),
        ((mesh, None, {"inlet": 1}), "which no facet has"),
    ]:
        with pytest.raises(InputError, match=cause):
            Domain.from_meshtags(*arguments)


@parallel
def test_parts_that_were_never_joined_are_reported(caplog):
    points, cells = grid(2)
    points = np.vstack([points[:, :2], points[:, :2] + [3, 0]])
    domain = from_arrays(COMM, points, np.vstack([cells, cells + 16]))
    assert "3 pair(s) of boundary facets coincide, one at (3, 0.5)" in caplog.text
    assert betti_numbers(domain.mesh).components == 2


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_checks_do_not_depend_on_units_or_aspect(scale):
    assert volume(box([1, 1e-7, 1], [2, 2, 2], scale=scale)) / scale**3 == pytest.approx(1e-7)


@parallel
@pytest.mark.parametrize(
    ("n", "without", "expected"),
    [
        (5, [(1, 1), (3, 3)], Betti(1, 2, 0)),
        (4, [(1, 1), (2, 2)], Betti(1, 1, 0)),  # obstacles that touch leave no way between
        (2, [(0, 0), (1, 1)], Betti(2, 0, 0)),
        (3, [(1, 1, 1)], Betti(1, 0, 1)),
        (3, [(1, 1, z) for z in range(3)], Betti(1, 1, 0)),
        (3, [(1, y, z) for y in range(3) for z in range(3)], Betti(2, 0, 0)),
        (4, [(1, 1, 1), (2, 2, 2)], Betti(1, 0, 1)),
        (2, [(x, x, z) for x in range(2) for z in range(2)], Betti(2, 0, 0)),
    ],
)
def test_betti_numbers(n, without, expected):
    dim = len(without[0])
    points, cells = grid(dim, n, without)
    owners = np.random.default_rng(1).integers(COMM.size, size=len(cells))
    assert betti_numbers(from_arrays(COMM, points[:, :dim], cells, owners=owners).mesh) == expected


@pytest.mark.parametrize("owners", [None, 0])
@parallel
def test_description(owners):
    points, cells = grid(2, 3, [(1, 1)])
    inlet = plane(points, cells, 0, 0)
    facets = {1: inlet, 2: inlet[:1], 5: plane(points, cells, 0, 2)}
    domain = from_arrays(COMM, points[:, :2], cells, facets, {"inlet": 1}, owners=owners)
    assert [" ".join(line.split()) for line in describe(domain).splitlines()] == [
        "Cells: 16 triangles",
        "Vertices: 16",
        "Extent: x 0 to 3, y 0 to 3",
        "Area: 8",
        "Edges: 1 to 1.414 long",
        "Quality: 0.717 at worst, 0.717 on average (1 is regular)",
        "Components: 1",
        "Holes: 1",
        "",
        "tag name facets interior length centre extent",
        "1 inlet 3 0 3 (0, 1.5) x = 0, y 0 to 3",
        "2 - 1 0 1 (0, 0.5) x = 0, y 0 to 1",
        "5 - 3 2 3 (2, 1.5) x = 2, y 0 to 3",
        "- (no tag) 12 0 12 (1.83333, 1.5) x 0 to 3, y 0 to 3",
        "Tags 1 and 2 share 1 facet(s).",
    ]


@parallel
def test_description_points_at_a_sliver():
    points = [[0, 0, 0], [4, 0, 0], [0, 4, 0], [4, 4, 0.04]]
    text = describe(from_arrays(COMM, points, [[0, 1, 2, 3]]))
    assert "1 below 0.1, the worst at (2, 2, 0.01)" in text
    assert "Cavities:   0" in text


@parallel
def test_components_label_the_cells():
    points, cells = grid(2, 5, [(x, y) for x in (1, 3) for y in range(5)])
    owners = np.random.default_rng(2).integers(COMM.size, size=len(cells))
    mesh = from_arrays(COMM, points[:, :2], cells, owners=owners).mesh
    labels, count = components(mesh, 1, entities.incidence(mesh, 2, 1)[: entities.owned(mesh, 2)])
    strips = entities.cell_nodes(mesh)[:, :, 0].mean(axis=1) // 2
    pairs = np.unique(np.vstack(COMM.allgather(np.column_stack([labels, strips]))), axis=0)
    assert count == 3
    assert pairs[:, 0].tolist() == sorted(pairs[:, 1]) == [0, 1, 2]


@parallel
@pytest.mark.parametrize("gdim", [2, 3])
def test_what_dolfinx_takes_from_gmsh_keeps_its_names(gdim):
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1], 1, "fluid")
        gmsh.model.addPhysicalGroup(1, [4], 1, "inlet")
        gmsh.model.addPhysicalGroup(1, [2], 5)
        gmsh.model.mesh.generate(2)
        data = dolfinx.io.gmsh.model_to_mesh(gmsh.model, COMM, 0, gdim=gdim)
    finally:
        gmsh.finalize()
    domain = as_domain(data)
    assert domain.names == {"inlet": (1,)}
    assert (domain.mesh is data.mesh) == (gdim == 2)
    assert_planes(domain, {1: (0, 0), 5: (0, 2)})
    assert_planes(as_domain((data.mesh, data.facet_tags)), {1: (0, 0), 5: (0, 2)})


def test_what_is_no_domain_is_refused():
    domain = box([1, 1], [1, 1])
    assert as_domain(domain) is domain
    assert as_domain(domain.mesh).mesh is domain.mesh
    for wrong in (
        "a.msh",
        (),
        (domain.mesh, {}),
        (domain.mesh, None, {}),
        (domain.mesh, *[None] * 3),
    ):
        with pytest.raises(InputError, match="Give what read_mesh"):
            as_domain(wrong)
