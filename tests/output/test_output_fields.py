"""VTK's own reader and interpolation must give back the fields, inside the cells."""

import numpy as np
import pytest
from mpi4py import MPI
from stand_ins import shuffled_box, stand_in
from vtk_filters import probed, read
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference

from streamhhj import Pressure, Slip, Stokes, Wall, box
from streamhhj.output import paraview, vtk_files

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def written(flow, folder, write, compact=False):
    COMM.barrier()
    folder = COMM.bcast(folder)
    (index := folder / f"read_by_{COMM.rank}.pvtu").write_bytes(write(flow, folder, "", compact))
    return read(index)


def through_vtk(flow, folder, write=paraview.write_exact, compact=False):
    """Positions (cells, 3) and fields at one random point of each cell, as VTK sees them."""
    grid, dim = written(flow, folder, write, compact), flow.domain.mesh.topology.dim
    assert grid.GetNumberOfCells() == flow.domain.mesh.topology.index_map(dim).size_global

    weights = np.zeros((grid.GetNumberOfCells(), grid.GetNumberOfPoints()))
    points = vtk_to_numpy(grid.GetPoints().GetData())
    for i, inside in enumerate(np.random.default_rng(1).dirichlet([3] * (dim + 1), len(weights))):
        cell = grid.GetCell(i)
        nodes = [cell.GetPointId(j) for j in range(cell.GetNumberOfPoints())]
        local = [0.0] * len(nodes)
        cell.EvaluateLocation(reference(0), [*inside[:dim], 0][:3], [0.0] * 3, local)
        weights[i, nodes] = local
        assert np.linalg.det(points[nodes[1 : dim + 1], :dim] - points[nodes[0], :dim]) > 0
    data = grid.GetPointData()
    names = map(data.GetArrayName, range(data.GetNumberOfArrays()))
    fields = {name: weights @ vtk_to_numpy(data.GetArray(name)) for name in names}
    return weights @ points, fields


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 3), (2, 8), (3, 2), (3, 4), (3, 6)])
@pytest.mark.parametrize("write", [paraview.write_exact, paraview.write_joined])
def test_polynomials_are_exact(tmp_path, dim, degree, write):
    flow = stand_in(shuffled_box(dim, 1), degree)  # in 2D, one of three ranks has no cell
    x, fields = through_vtk(flow, tmp_path, write)
    if write is paraview.write_joined:
        del flow.functions["wall_shear_stress"]  # which is kept on the walls alone
    for name, function in flow.functions.items():
        expected = function(x.T).T.reshape(len(x), *getattr(flow, name).ufl_shape)
        padded = np.pad(expected, [(0, 0)] + [(0, 3 - dim)] * (expected.ndim - 1))
        np.testing.assert_allclose(fields[name].reshape(padded.shape), padded, atol=1e-10)


def test_jumps_are_kept_in_single_precision_too(tmp_path):
    def sliding(x):
        return np.stack([np.where(x[1] > 0.5, x[1], -1.0), 0 * x[0]])

    flow = stand_in(shuffled_box(2, 4), velocity=lambda x: 0 * x[:2])
    centres = flow.domain.mesh.geometry.x[flow.domain.mesh.geometry.dofmaps[0]].mean(axis=1)
    cells = np.arange(len(centres), dtype=np.int32)
    flow.velocity.interpolate(lambda x: np.stack([x[1], 0 * x[0]]), cells[centres[:, 1] > 0.5])
    flow.velocity.interpolate(lambda x: sliding(0 * x), cells[centres[:, 1] < 0.5])
    x, fields = through_vtk(flow, tmp_path, compact=True)
    np.testing.assert_allclose(fields["velocity"][:, :2], sliding(x.T).T, atol=1e-6)


@pytest.mark.parametrize("block", [8, 328, 2**20])
@pytest.mark.parametrize("write", [paraview.write_exact, paraview.write_joined])
def test_compression_changes_only_the_precision(tmp_path, monkeypatch, block, write):
    monkeypatch.setattr(vtk_files, "_BLOCK", block)
    flow = stand_in(shuffled_box(2, 4))
    x, plain = through_vtk(flow, tmp_path, write)
    same_x, compact = through_vtk(flow, tmp_path, write, compact=True)
    np.testing.assert_equal(same_x, x)
    for name, values in plain.items():
        np.testing.assert_allclose(compact[name], values, atol=1e-6)


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (3, 2), (3, 3), (3, 4)])
def test_probe_finds_every_point_of_a_curved_mesh(tmp_path, dim, degree):
    def bent(x):
        return x + 0.3 * np.roll(x, 1, axis=0) ** 2

    flow = stand_in(shuffled_box(dim, 2, 2, bent), degree, stress=lambda x: x[[0] * dim**2])
    grid = written(flow, tmp_path, paraview.write_joined)
    assert grid.GetNumberOfPoints() == len(
        np.unique(vtk_to_numpy(grid.GetPoints().GetData()), axis=0)
    )
    x = bent(np.random.default_rng(0).uniform(0.02, 0.98, (dim, 300)))
    fields = probed(grid, np.pad(x.T, [(0, 0), (0, 3 - dim)]))
    assert fields["vtkValidPointMask"].all()
    np.testing.assert_allclose(fields["stress"][:, 0], x[0], atol=1e-4 if degree > 2 else 2e-2)


@pytest.mark.parametrize("dim", [2, 3])
def test_curved_cells(tmp_path, dim):
    def bent(x):
        return x + 0.3 * np.roll(x, 1, axis=0) ** 2

    def linear(x):
        return x[0] + 2 * x[1]

    def uniform(x):
        return 1 + 0 * x[:dim]

    flow = stand_in(shuffled_box(dim, 2, 2, bent), 4, pressure=linear, velocity=uniform)
    x, fields = through_vtk(flow, tmp_path)
    np.testing.assert_allclose(fields["pressure"], linear(x.T), atol=1e-12)
    np.testing.assert_allclose(fields["velocity"][:, :dim], 1, atol=1e-10)


def test_solved_poiseuille_flow(tmp_path):
    ends = {"left": Pressure(8.0), "right": Pressure(0.0), "walls": Wall(rest=True)}
    flow = Stokes(box([2, 1], [4, 3], perturb=0.2), viscosity=2.0, boundaries=ends).solve()
    points, fields = through_vtk(flow, tmp_path)
    x, y, _ = points.T
    pairs = [
        (fields["velocity"][:, 0], y * (1 - y)),
        (fields["pressure"], 8 - 4 * x),
        (fields["stress"][:, 1], 2 - 4 * y),
        (fields["vorticity"], 2 * y - 1),
        (fields["stream_function"], y**2 / 2 - y**3 / 3),
    ]
    np.testing.assert_allclose(*zip(*pairs, strict=True), atol=1e-9)


@pytest.mark.parametrize("write", [paraview.write_exact, paraview.write_joined])
@pytest.mark.parametrize("order", [1, 2])
def test_the_cells_share_the_error_estimate(tmp_path, write, order):
    """The force stirs one corner alone."""
    mesh = shuffled_box(2, 6, order, lambda x: x + 0.1 * (order - 1) * x[::-1] ** 2)
    force = [0, "exp(-60 * ((x - 0.2)^2 + (y - 0.2)^2))"]
    flow = Stokes(mesh, viscosity=1, degree=4, force=force).solve()
    grid = written(flow, tmp_path, write)
    shares = vtk_to_numpy(grid.GetCellData().GetArray("error_estimate"))
    assert np.linalg.norm(shares) == pytest.approx(flow.error_estimate, rel=1e-9)
    worst = grid.GetCell(int(shares.argmax())).GetBounds()
    assert max(worst) < 0.55


@pytest.mark.parametrize("dim", [2, 3])
def test_walls_hold_the_boundary_alone_facing_outwards(tmp_path, dim):
    ends = {
        "left": Pressure(8.0),
        "right": Pressure(0.0),
        "bottom": Wall(),
        "top \xe9\n": Wall(tags=[4]),
    }
    ends |= {"sides": Slip(rest=True)} if dim == 3 else {}
    domain = box([2, 1, 1][:dim], [2] * dim, perturb=0.2)
    flow = Stokes(domain, viscosity=2.0, boundaries=ends).solve()
    grid = written(flow, tmp_path, paraview.write_walls)
    assert grid.GetNumberOfCells() == {2: 8, 3: 48}[dim]
    names = grid.GetFieldData().GetAbstractArray("boundary_names")
    assert [names.GetValue(i) for i in range(names.GetNumberOfValues())] == list(ends)

    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(
        grid.GetNumberOfCells(), -1
    )
    x = vtk_to_numpy(grid.GetPoints().GetData())[nodes, :dim]
    outwards = x[:, :1] - np.array([1, 0.5, 0.5][:dim])
    assert (np.linalg.det(np.hstack([outwards, x[:, 1:dim] - x[:, :1]])) > 0).all()
    boundary = vtk_to_numpy(grid.GetCellData().GetArray("boundary"))
    np.testing.assert_allclose(x[boundary == 3, :, 1], 1)
    is_wall = np.isin(boundary, [2, 3])
    np.testing.assert_equal(vtk_to_numpy(grid.GetCellData().GetArray("is_wall")), is_wall)
    shear = vtk_to_numpy(grid.GetPointData().GetArray("wall_shear_stress"))[nodes]
    np.testing.assert_allclose(shear - is_wall[:, None, None] * [2, 0, 0], 0, atol=1e-7)
    pressure = vtk_to_numpy(grid.GetPointData().GetArray("pressure"))[nodes]
    np.testing.assert_allclose(pressure, 8 - 4 * x[..., 0], atol=1e-7)

    joined = written(flow, tmp_path, paraview.write_joined)
    on_wall = abs(vtk_to_numpy(joined.GetPoints().GetData())[:, 1] - 0.5) > 0.5 - 1e-9
    shear = vtk_to_numpy(joined.GetPointData().GetArray("wall_shear_stress"))
    np.testing.assert_allclose(shear[:, 0], 2 * on_wall, atol=1e-7)


@pytest.mark.parametrize("exact", [False, True])
def test_pyvista_has_this_ranks_cells(exact):
    pytest.importorskip("pyvista")
    ends = {"left": Pressure(8.0), "right": Pressure(0.0), "walls": Wall(rest=True)}
    flow = Stokes(box([2, 1], [4, 3], perturb=0.2), viscosity=2.0, boundaries=ends).solve()
    grid = flow.to_pyvista(exact)
    assert grid.n_cells == flow.domain.mesh.topology.index_map(2).size_local
    x, y, _ = grid.points.T
    np.testing.assert_allclose(grid["velocity"][:, 0], y * (1 - y), atol=1e-9)
    np.testing.assert_allclose(grid["pressure"], 8 - 4 * x, atol=1e-9)
