"""The Schur complement S = B M^-1 B^T of a user's system, solved by the package's stream solver.

The hybrid system has the same stream function as the paper's. So for any load r on a user's stream
space, S psi = r is solved by

    psi = E A^-1 E^T r,

where A is the hybrid operator, and E takes a hybrid velocity to its stream function in the user's
basis. This is the only module of the preconditioner that knows how A is stored and solved.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from streamhhj.blocks.algebra import norm, product
from streamhhj.blocks.layout import Layout
from streamhhj.discretisation.basis import Array, Basis, Indices, legendre, reference_basis
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.mass import Mass
from streamhhj.discretisation.space import StreamSpace
from streamhhj.model import System
from streamhhj.native import kernels
from streamhhj.parallel import on_root, together
from streamhhj.problem.conditions import Kind
from streamhhj.problem.data import Field
from streamhhj.solution.functions import frame_jacobian
from streamhhj.solution.stream import _potentials as potentials
from streamhhj.solver import sparse
from streamhhj.solver.options import POISSON, Options, solve_array

_ROUND_OFF = 1e-12  # what may be left of a load on the gradients, relative to the load


class Schur:
    """S for viscosity one. In 3D it is singular, and `solve` gives any one of the solutions.

    Attributes:
        ksp: The stream solver.
        further_solvers: In 3D, the one that makes its loads consistent.
    """

    def __init__(self, layout: Layout, options: Options) -> None:
        cells = Cells(layout.mesh)
        basis = reference_basis(cells.dim, layout.degree)
        on_root(cells.comm, lambda: bool(kernels()))
        with together(cells.comm):
            kernels()
        kinds = cells.facet_halo.accumulate(layout.walls, float(Kind.FIXED))
        kinds += cells.facet_halo.accumulate(layout.slip_walls, float(Kind.SLIP))
        self._space = StreamSpace(cells, basis, kinds.astype(np.int8))
        no_drag = Mass(cells, basis, Field("drag", None, 1, layout.mesh), 0.0, 1.0)
        self._system = System(self._space, [], no_drag, "iterative", options)
        self._unit = cells.length**-cells.dim  # the physical operator over the stored one
        self._embedding = Embedding(cells, basis, layout.stream.space)
        self._projection = Projection(self._space, options) if cells.dim == 3 else None

        self.ksp = self._system.solver.stream
        self.further_solvers = [self._projection.ksp] if self._projection else []

    def solve(self, load: Array) -> Array:
        """psi for a load, both on the owned unknowns of the user's stream space."""
        space, matrices = self._space, self._system.matrices
        size = norm(space.comm, load) or 1.0  # the smoother's single precision has a narrow range
        cell_load, ridge_load = self._embedding.transpose(load / size)
        facet_load, bubble_load = matrices.condense_load(cell_load)
        right = space.restrict(facet_load)
        on_ridges = space.split(right)[1]
        on_ridges += (ridge_load * space.free_ridges)[: len(on_ridges)]
        if self._projection is not None:
            on_ridges -= self._projection.onto_gradients(on_ridges)

        solution = solve_array(self.ksp, right)
        unknowns = matrices.recover(space.expand(solution), bubble_load)
        psi_on_ridges = space.cells.ridge_halo.extended(space.split(solution)[1])
        return self._embedding.apply(unknowns, psi_on_ridges) * (size / self._unit)


@dataclass(frozen=True)
class _Group:
    """Cells whose vertices are ordered alike, both by position and by their global numbers."""

    cells: Indices
    matrix: Array  # (a cell's unknowns and then its ridges, its functions in the user's space)


class Embedding:
    """The map E, from the cells' unknowns and psi on the ridges to a DOLFINx stream space.

    Each cell gives values to all its functions. Cells that share a function agree on it.
    """

    def __init__(self, cells: Cells, basis: Basis, space: fem.FunctionSpace) -> None:
        self._cells, self._size = cells, basis.size
        self._dofs = space.dofmap.list[: cells.count]
        self._vector = la.vector(space.dofmap.index_map)
        self._owned = space.dofmap.index_map.size_local
        self._sharing = self._sum(np.ones(self._dofs.shape))

        orientations = np.zeros(cells.count, dtype=np.uint32)
        if space.element.needs_dof_transformations:
            cells.mesh.topology.create_entity_permutations()
            orientations = cells.mesh.topology.get_cell_permutation_info()[: cells.count]
        self._groups = []
        for frame in np.unique(cells.frames):
            in_frame = cells.frames == frame
            reference = _interpolated_potentials(cells, basis, space, frame)
            for orientation in np.unique(orientations[in_frame]):
                matrix = reference.copy()
                space.element.Tt_inv_apply(matrix.reshape(-1), np.full(len(matrix), orientation), 1)
                members = np.flatnonzero(in_frame & (orientations == orientation))
                self._groups.append(_Group(members, matrix))

    def apply(self, unknowns: Array, on_ridges: Array) -> Array:
        """The owned entries of psi, from (cells, size) unknowns and psi on all local ridges."""
        values = np.hstack([unknowns, on_ridges[self._cells.ridges]])
        local = np.empty(self._dofs.shape)
        for group in self._groups:
            local[group.cells] = values[group.cells] @ group.matrix
        return self._sum(local) / self._sharing

    def transpose(self, load: Array) -> tuple[Array, Array]:
        """The loads on the cells' unknowns and on all local ridges, from the owned entries."""
        cells = self._cells
        self._vector.array[: self._owned] = load / self._sharing
        self._vector.scatter_forward()
        local = self._vector.array[self._dofs]
        values = np.empty((cells.count, self._size + cells.ridges.shape[1]))
        for group in self._groups:
            values[group.cells] = local[group.cells] @ group.matrix.T
        on_ridges = cells.ridge_halo.accumulate(cells.ridges, values[:, self._size :])
        return values[:, : self._size], on_ridges

    def _sum(self, local: Array) -> Array:
        """Add (cells, functions) into the owned unknowns."""
        entries = self._vector.array
        entries[:] = np.bincount(self._dofs.ravel(), local.ravel(), len(entries))
        self._vector.scatter_reverse(la.InsertMode.add)
        return entries[: self._owned].copy()


def _interpolated_potentials(
    cells: Cells, basis: Basis, space: fem.FunctionSpace, frame: int
) -> Array:
    """The stream function of each unknown and ridge of a cell, in the space's reference basis."""
    element = space.ufl_element().basix_element
    coefficients = np.concatenate(potentials(basis.dim, basis.degree), axis=1)
    table = legendre(basis.degree, cells.from_native(frame, element.points))[0]
    values = coefficients @ table  # (components, unknowns and ridges, points)
    if cells.dim == 3:
        values = np.tensordot(frame_jacobian(cells, frame).T, values, 1)
    return np.hstack(list(values)) @ element.interpolation_matrix.T


class Projection:
    """The part of a load on the edges that does work on gradients.

    The gauge solve removes that part only to its own tolerance, and the stream solver needs it gone
    to round-off. With the incidence D of edges and interior vertices, it is D (D^T D)^-1 D^T load.
    """

    def __init__(self, space: StreamSpace, options: Options) -> None:
        cells = space.cells
        edges, vertices = cells.ridge_halo, cells.vertex_halo
        interior = vertices.accumulate(cells.ridge_vertices[~space.free_ridges]) == 0
        ends = np.where(interior, vertices.numbers, -1)[cells.ridge_vertices[: edges.owned]]
        self._gradient = sparse.from_entries(
            cells.comm,
            (edges.owned, vertices.owned),
            edges.numbers[: edges.owned, None],
            ends,
            np.array([-1.0, 1.0]),
        )
        self._divergence = PETSc.Mat().createTranspose(self._gradient)
        laplacian = self._gradient.transposeMatMult(self._gradient)
        sparse.shift_diagonal(laplacian, 0.0)
        laplacian.setOption(PETSc.Mat.Option.SPD, True)
        self.ksp = options.ksp("projection_", laplacian, POISSON | {"ksp_rtol": _ROUND_OFF})

    def onto_gradients(self, load: Array) -> Array:
        potential = solve_array(self.ksp, product(self._divergence, load))
        return product(self._gradient, potential)
