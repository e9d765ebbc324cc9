"""VTK's own reader and interpolation must give back the fields, inside the cells."""

import numpy as np
import pytest
from mpi4py import MPI
from stand_ins import shuffled_box, stand_in
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

from streamhhj import Pressure, Stokes, Wall, box
from streamhhj.output.paraview import Snapshot
from streamhhj.output.sampling import Geometry

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def through_vtk(flow, folder, precision="Float64", compressed=False):
    """Positions (cells, 3) and fields at one random point of each cell, as VTK sees them."""
    folder = COMM.bcast(folder)
    snapshot = Snapshot(flow, precision, compressed)
    snapshot.write(folder)
    (index := folder / f"read_by_{COMM.rank}.pvtu").write_bytes(snapshot.index())
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(index))
    reader.Update()
    grid, dim = reader.GetOutput(), flow.domain.mesh.topology.dim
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
def test_polynomials_are_exact(tmp_path, dim, degree):
    flow = stand_in(shuffled_box(dim, 1), degree)  # in 2D, one of three ranks has no cell
    x, fields = through_vtk(flow, tmp_path)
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
    x, fields = through_vtk(flow, tmp_path, "Float32")
    np.testing.assert_allclose(fields["velocity"][:, :2], sliding(x.T).T, atol=1e-6)


@pytest.mark.parametrize("block", [1, 5, 4096])
def test_compression_changes_nothing(tmp_path, monkeypatch, block):
    monkeypatch.setattr(Geometry.chunks, "__defaults__", (block,))
    flow = stand_in(shuffled_box(2, 4))
    plain = through_vtk(flow, tmp_path)
    COMM.barrier()
    np.testing.assert_equal(through_vtk(flow, tmp_path, compressed=True), plain)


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
