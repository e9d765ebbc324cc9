"""The stream function of a velocity.

Within a cell, psi follows from the cell's unknowns and from psi on its ridges (see `potentials`).
So only psi on the ridges needs a solve: C psi = flux, in the least-squares sense, where C is the
signed incidence of facets and ridges. In 3D a Poisson problem in P_(k+1) then gives the paper's
gauge. The velocity needs neither, so both are solved only when psi is asked for.

On a periodic mesh psi rises by the flux across each period, so it lives on the unglued cells.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from streamhhj import compilation, elements, forms
from streamhhj.discretisation.basis import Array, Indices, legendre
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.discretisation.forest import Forest
from streamhhj.discretisation.space import StreamSpace
from streamhhj.errors import ConvergenceError
from streamhhj.mesh import entities
from streamhhj.model import Model, State, System
from streamhhj.parallel import total
from streamhhj.solution.functions import from_reference
from streamhhj.solution.potentials import interpolated_potentials, potentials
from streamhhj.solver import factorisation, sparse
from streamhhj.solver.options import POISSON, solve_array

_ACCURATE = POISSON | {"ksp_rtol": 1e-12, "ksp_max_it": 100_000}
_NEUMANN_SHIFT = 1e-13  # of the diagonal: it makes a Laplacian with no condition regular


class StreamFunction:
    """psi for one state. Making it is collective, and so is `function`."""

    def __init__(self, model: Model, state: State) -> None:
        self.model, self.state = model, state
        self._sealed = _is_sealed(model.space, state.facets[:, 0])
        self._cells = cells = model.cells.unglued
        on_sides = state.facets[model.cells.facets, 0]
        flux = cells.facet_halo.accumulate(cells.facets, on_sides) / cells.sharing.clip(1)
        self._ridges = self._on_vertices(flux) if model.cells.dim == 2 else self._on_edges(flux)

    def reference_at(self, chunk: Chunk, points: Array) -> Array:
        """(components, cells, points) on the sorted reference cell; in 2D, psi itself."""
        basis = self.model.basis
        polynomials = self._of_cells(chunk.cells) @ potentials(basis.dim, basis.degree)
        return polynomials @ legendre(basis.degree, points)[0]

    def function(self) -> fem.Function:
        """psi in `elements.stream`, gauged in 3D."""
        cells, degree = self.model.cells, self.model.basis.degree
        element = elements.stream(cells.dim, degree)

        def dofs(chunk: Chunk) -> Array:
            to_element = interpolated_potentials(cells, degree, element.basix_element, chunk.frame)
            return self._of_cells(chunk.cells) @ to_element

        psi = from_reference(cells, element, "stream_function", dofs)
        if cells.dim == 3:
            psi.x.array[:] -= self._gradient_part(psi).x.array
            psi.x.scatter_forward()
        return psi

    def _of_cells(self, members: Indices) -> Array:
        """(members, unknowns and then ridges): what `potentials` acts on."""
        on_ridges = self._ridges[self._cells.ridges[members]]
        return np.hstack([self.state.unknowns[members], on_ridges])

    def _on_vertices(self, flux: Array) -> Array:
        """In 2D, the P1 function whose curl is nearest in L2 to the flow of these fluxes."""
        cells, halo = self._cells, self._cells.vertex_halo
        laplacian = _PlaneLaplacian.of(self.model.system)
        # Sides 2 and 1 lead from vertex 0 to vertices 1 and 2, so psi rises by their fluxes.
        rises = flux[cells.facets[:, [2, 1]]]
        cell_loads = np.einsum("cij,cj->ci", laplacian.stiffness[:, :, 1:], rises)
        load = halo.accumulate(cells.vertices, cell_loads) * laplacian.free
        return halo.extended(solve_array(laplacian.ksp, load[: halo.owned]))

    def _on_edges(self, flux: Array) -> Array:
        """In 3D, the solution of (C^T C + D^T D) psi = C^T flux. D removes the gradients."""
        cells = self._cells
        free = (
            self.model.space.free_ridges if self._sealed else np.ones(cells.ridge_halo.size, bool)
        )
        curl, divergence = _curl(cells, free), _divergence(cells, free)
        matrix = curl.transposeMatMult(curl)
        matrix.axpy(1, divergence.transposeMatMult(divergence))
        sparse.shift_diagonal(matrix, 0.0)

        load, owned_flux = curl.createVecs()
        owned_flux.array[:] = flux[: cells.facet_halo.owned]
        curl.multTranspose(owned_flux, load)
        psi = self._solve(matrix, load.array, _ACCURATE | {"pc_type": "jacobi"})
        return cells.ridge_halo.extended(psi)

    def _gradient_part(self, psi: fem.Function) -> fem.Function:
        """grad q, where gauge(grad q, mu) = gauge(psi, mu) for all mu of the gauge space."""
        cells, degree = self.model.cells, self.model.basis.degree
        space = fem.functionspace(cells.mesh, elements.gauge(3, degree))
        walls = entities.boundary_facets(cells.mesh) if self._sealed else np.zeros(0, np.int32)
        on_walls = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 2, walls), space)

        q, mu = ufl.TrialFunction(space), ufl.TestFunction(space)
        dx = ufl.dx(degree=2 * degree + 2 * (cells.geometry_degree - 1))
        laplacian = compilation.form(forms.gauge(ufl.grad(q), mu, dx=dx))
        matrix = dolfinx.fem.petsc.assemble_matrix(laplacian, [on_walls])
        matrix.assemble()
        sparse.shift_diagonal(matrix, 0.0 if self._sealed else _NEUMANN_SHIFT)
        load = fem.assemble_vector(compilation.form(forms.gauge(psi, mu, dx=dx)))
        load.scatter_reverse(dolfinx.la.InsertMode.add)
        on_walls.set(load.array)

        potential = fem.Function(space)
        owned = space.dofmap.index_map.size_local
        potential.x.array[:owned] = self._solve(matrix, load.array[:owned], _ACCURATE)
        potential.x.scatter_forward()

        gradient = fem.Function(psi.function_space)
        points = psi.function_space.element.interpolation_points
        gradient.interpolate(compilation.expression(cells.mesh.comm, ufl.grad(potential), points))
        return gradient

    def _solve(self, matrix: PETSc.Mat, load: Array, defaults: dict) -> Array:
        """Solve for the owned entries, under the prefix `gauge_`. Destroys `matrix`."""
        options = self.model.system.options
        ksp = options.ksp("gauge_", matrix, defaults)
        if options.get("ksp_view"):
            ksp.view()
        solution = solve_array(ksp, load)
        failed = ksp.is_diverged
        ksp.destroy()
        matrix.destroy()
        if failed:
            raise ConvergenceError(
                "The solve for the stream function did not converge. Check any gauge_ options, "
                "and look for flat cells with `streamhhj inspect`."
            )
        return solution


@dataclass(frozen=True)
class _PlaneLaplacian:
    """The factorised P1 Laplacian of a 2D mesh, with one vertex of each component held."""

    ksp: PETSc.KSP
    stiffness: Array  # (cells, vertices, vertices)
    free: NDArray[np.bool_]  # (local vertices,)

    @classmethod
    def of(cls, system: System) -> "_PlaneLaplacian":
        """It is kept for as long as the system is, as each step in time may need it."""
        if system not in _plane_laplacians:
            cells, forest = system.space.cells.unglued, system.space.forest
            if cells is not system.space.cells:
                forest = Forest(cells, np.zeros(cells.facet_halo.size, dtype=bool))
            halo, stiffness, free = cells.vertex_halo, cells.laplacians(), _all_but_leftmost(forest)
            numbers = np.where(free, halo.numbers, -1)[cells.vertices]
            matrix = sparse.from_cells(cells.comm, halo.owned, numbers, stiffness)
            sparse.shift_diagonal(matrix, 0.0)
            ksp = system.options.ksp("gauge_", matrix, factorisation.cholesky(cells.comm))
            _plane_laplacians[system] = cls(ksp, stiffness, free)
        return _plane_laplacians[system]


_plane_laplacians: WeakKeyDictionary[System, _PlaneLaplacian] = WeakKeyDictionary()


def _is_sealed(space: StreamSpace, flux: Array) -> bool:
    """Whether psi can vanish on the boundary: no fluid crosses it, or goes round a handle."""
    crosses_walls = flux[~space.passable].any()
    sealed = space.forest.closed.all() and not crosses_walls and space.cycles.count == 0
    sealed = sealed and not len(space.cells.translations)
    return space.comm.allreduce(bool(sealed), op=MPI.LAND)


def _curl(cells: Cells, free: NDArray[np.bool_]) -> PETSc.Mat:
    """C, from the `free` edges to the facets."""
    facets, edges = cells.facet_halo, cells.ridge_halo
    rows = facets.numbers[: facets.owned, None]
    columns = np.where(free, edges.numbers, -1)[cells.facet_ridges[: facets.owned]]
    shape = facets.owned, edges.owned
    return sparse.from_entries(cells.comm, shape, rows, columns, cells.simplex.ridge_signs)


def _divergence(cells: Cells, free: NDArray[np.bool_]) -> PETSc.Mat:
    """D: half the signed incidence, from the edges to the vertices whose edges are all `free`."""
    vertices, edges = cells.vertex_halo, cells.ridge_halo
    inside = vertices.accumulate(cells.ridge_vertices[~free]) == 0
    rows = np.where(inside, vertices.numbers, -1)[cells.ridge_vertices[: edges.owned]]
    columns = edges.numbers[: edges.owned, None]
    shape = vertices.owned, edges.owned
    return sparse.from_entries(cells.comm, shape, rows, columns, np.array([-0.5, 0.5]))


def _all_but_leftmost(forest: Forest) -> NDArray[np.bool_]:
    """False at one vertex of each component: the lowest of those with the least x."""
    cells, component = forest.cells, forest.component
    chosen = np.ones(cells.count, dtype=bool)  # the cells whose first vertex may be that one
    for coordinate in cells.corners[:, 0].T:
        least = np.full(len(forest.closed), np.inf)
        np.minimum.at(least, component[chosen], coordinate[chosen])
        least = total(cells.comm, least, MPI.MIN)
        chosen &= coordinate <= least[component] + 1e-9 * cells.length
    return cells.vertex_halo.accumulate(cells.vertices[chosen, 0]) == 0
