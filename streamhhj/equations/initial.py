"""An earlier flow as the start of Newton's method. Its degree, mesh and data may all differ.

Its velocity is carried over cell by cell, and then projected, in the Stokes operator's energy, on
the divergence-free velocities that have the new boundary values.
"""

import dataclasses

import numpy as np
import scipy  # it loads `spatial`, which is large, on first use
from mpi4py import MPI

from streamhhj.discretisation.basis import Array, Basis, legendre, quadrature
from streamhhj.discretisation.boundary_data import BoundaryValues
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.discretisation.geometry import times
from streamhhj.discretisation.halo import send_rows
from streamhhj.discretisation.matrices import average, on_cells
from streamhhj.errors import InputError
from streamhhj.mesh import rows
from streamhhj.model import Model
from streamhhj.parallel import total
from streamhhj.solution.fields import CellFields

PROJECTION_TOLERANCE = 1e-4
CANDIDATES = 12  # the cells with the nearest centres, among which a point's is sought
OUTSIDE = -0.5  # a barycentric coordinate below which a point is not even near a cell
MOST_OUTSIDE = 0.1  # of the new mesh's points
POINTS_AT_ONCE = 2**15


def check_initial(model: Model, initial: CellFields) -> None:
    """Refuse a flow that no interpolation can carry over."""
    new, old = model.cells, initial.cells
    if new.dim != old.dim:
        raise InputError(f"`initial` is a flow in {old.dim}D. Give one in {new.dim}D, or none.")
    if new.comm.Compare(old.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("`initial` lives on other ranks. Give both meshes one communicator.")


def starting_flow(
    model: Model, boundary: BoundaryValues, initial: CellFields
) -> tuple[Array, float]:
    """The (cells, size) unknowns to start from, and their Reynolds number over the model's."""
    cells, basis = model.cells, model.basis
    same_cells = np.array_equal(cells.corners, initial.cells.corners)
    same_cells = same_cells and np.array_equal(cells.facets, initial.cells.facets)
    same_cells = cells.comm.allreduce(same_cells, op=MPI.LAND)
    same_unknowns = same_cells and basis.degree == initial.basis.degree
    if same_unknowns:
        unknowns = initial.state.unknowns.copy()
    else:
        unknowns = _interpolate(cells, basis, initial, same_cells)
    speed_up = _speed_up(model, boundary, initial) if same_cells else 1.0
    unknowns *= speed_up
    if not (same_unknowns and _has_boundary_values(model, boundary, initial, speed_up)):
        unknowns = _project(model, boundary, unknowns)
    if not model.convected_density:
        return unknowns, 1.0
    old, new = (m.convected_density / m.viscosity for m in (initial.model, model))
    return unknowns, old / new / speed_up


def _has_boundary_values(
    model: Model, boundary: BoundaryValues, initial: CellFields, speed_up: float
) -> bool:
    """Whether a flow on the same cells and of the same degree has them, once it is sped up."""
    mismatch = speed_up * initial.state.boundary.velocity - boundary.velocity
    fits = np.linalg.norm(mismatch) <= 1e-14 * np.linalg.norm(boundary.velocity)
    same_space = np.array_equal(model.space.free, initial.model.space.free)
    return model.cells.comm.allreduce(fits and same_space, op=MPI.LAND)


def _project(model: Model, boundary: BoundaryValues, unknowns: Array) -> Array:
    """The nearest divergence-free (cells, size) unknowns that have the boundary values."""
    cells, basis = model.cells, model.basis
    facets = average(cells, basis, unknowns)
    unknowns[:, basis.bubbles :] = on_cells(cells, facets)

    load = np.zeros((cells.count, basis.load_size))
    matrices = model.system.operator.uncondensed()
    load[:, : basis.size] = model.unit * np.einsum("cij,cj->ci", matrices, unknowns)
    unloaded = dataclasses.replace(boundary, load=np.zeros_like(boundary.load))
    rough = dataclasses.replace(model, tolerance=PROJECTION_TOLERANCE)
    return rough.solve(load, unloaded, facets).unknowns


def _speed_up(model: Model, boundary: BoundaryValues, initial: CellFields) -> float:
    """The factor from the initial flow's boundary velocity to the new one; 1 if there is none."""

    def means(values: BoundaryValues, basis: Basis) -> Array:
        """The owned facets' fluxes and mean tangential velocities, which every degree has."""
        cells, places = model.cells, basis.tangential[0, :, 0] - basis.bubbles
        owned = values.velocity[: cells.facet_halo.owned]
        return np.append(owned[:, 0], owned[:, places])

    old, new = means(initial.state.boundary, initial.basis), means(boundary, model.basis)
    mixed, old_square, new_square = total(model.cells.comm, [old @ new, old @ old, new @ new])
    are_alike = mixed > 0.99 * np.sqrt(old_square * new_square)
    return float(mixed / old_square) if are_alike else 1.0


def _interpolate(cells: Cells, basis: Basis, initial: CellFields, same_cells: bool) -> Array:
    """(cells, size) unknowns near the initial velocity. Neighbours disagree on their facets."""
    points, weights = quadrature(cells.dim, 2 * basis.degree - 2)
    old = _expansions(initial)
    if same_cells:
        values = old @ legendre(initial.basis.degree - 1, points)[0]
    else:
        positions = cells.positions(Chunk(np.arange(cells.count), curved=False), points)
        values = _evaluate(initial, old, positions.reshape(cells.dim, -1).T)
        values = values.T.reshape(positions.shape)

    unknowns = np.zeros((cells.count, basis.size))
    moments = (legendre(basis.degree - 1, points)[0] * weights).T
    for chunk in cells.chunks(len(points)):
        geometry = cells.map(chunk, points)
        reference = times(geometry.inverse * geometry.det, values[:, chunk.cells]) @ moments
        unknowns[chunk.cells] = np.einsum("icp,uip->cu", reference, basis.functionals[: basis.size])

    traces = basis.traces[:, : basis.tangential_moments]
    on_sides = np.einsum("icp,fmp->cfim", values @ moments, traces)
    jacobians = cells.straight.jacobian[..., 0].transpose(2, 0, 1)
    edges = jacobians[:, None] @ basis.simplex.tangents  # (cells, sides, dim, dim - 1)
    duals = np.linalg.solve(edges.swapaxes(2, 3) @ edges, edges.swapaxes(2, 3))
    unknowns[:, basis.tangential] = cells.length**cells.dim * duals @ on_sides
    return unknowns


def _expansions(fields: CellFields) -> Array:
    """The Legendre coefficients of the velocity's components: (dim, cells, scalars)."""
    cells, basis = fields.cells, fields.basis
    points, weights = quadrature(cells.dim, 2 * basis.degree - 2)
    moments = (legendre(basis.degree - 1, points)[0] * weights).T
    expansions = np.zeros((cells.dim, cells.count, basis.scalars))
    for chunk in cells.chunks(len(points)):
        expansions[:, chunk.cells] = fields.velocity_at(chunk, points) @ moments
    return expansions


def _evaluate(fields: CellFields, expansions: Array, points: Array) -> Array:
    """The velocity at this rank's (n, dim) points, whichever rank has their cells: (n, dim)."""
    cells, comm = fields.cells, fields.cells.comm
    margin = -OUTSIDE * cells.longest_edges[:, None]
    surroundings = [cells.corners.min(axis=1) - margin, cells.corners.max(axis=1) + margin]
    numbers, ranks = rows.in_boxes(comm, points, np.vstack(surroundings))
    senders = np.full(len(numbers), comm.rank)
    asked, numbers, senders = send_rows(comm, ranks, points[numbers], numbers, senders)
    answers = send_rows(comm, senders, numbers, *_evaluate_here(fields, expansions, asked))
    numbers, depths, found = answers

    deepest = np.full(len(points), OUTSIDE)
    np.maximum.at(deepest, numbers, depths)
    best = depths == deepest[numbers]
    values = np.zeros_like(points)
    values[numbers[best]] = found[best]
    outside, count = total(comm, [np.sum(deepest == OUTSIDE), len(points)])
    if outside > MOST_OUTSIDE * count:
        raise InputError(
            f"{100 * outside / count:.0f} % of the mesh lies outside that of `initial`. Give a "
            "flow in the same domain and the same units, or none."
        )
    return values


def _evaluate_here(fields: CellFields, expansions: Array, points: Array) -> tuple[Array, Array]:
    """From this rank's best cell for each point: the least barycentric coordinate, and the value.

    Cells count as straight. A point outside its cell is moved into it.
    """
    cells = fields.cells
    depths, values = np.zeros(len(points)), np.zeros_like(points)
    tree = scipy.spatial.KDTree(cells.corners.mean(axis=1))
    gradients = cells.barycentric_gradients()
    for start in range(0, len(points), POINTS_AT_ONCE):
        some = slice(start, start + POINTS_AT_ONCE)
        _, near = tree.query(points[some], k=list(range(1, min(CANDIDATES, cells.count) + 1)))
        offsets = points[some, None] - cells.corners[near, 0]
        barycentric = np.einsum("pcvi,pci->pcv", gradients[near], offsets)
        barycentric[:, :, 0] += 1
        best = np.arange(len(near)), barycentric.min(axis=2).argmax(axis=1)
        depths[some] = barycentric[best].min(axis=1)
        moved = barycentric[best].clip(0)
        moved /= moved.sum(axis=1, keepdims=True)
        table = legendre(fields.basis.degree - 1, moved[:, 1:])[0]
        values[some] = np.einsum("ips,sp->pi", expansions[:, near[best]], table)
    return depths, values
