"""The stream function of a velocity.

Beyond the fluxes, each unknown of a cell is the curl of one function of the reduced stream element.
So only psi on the ridges needs a solve, C psi = flux, in the least-squares sense. In 3D a Poisson
problem in P_(k+1) then gives the paper's gauge.
"""

import functools
from weakref import WeakKeyDictionary

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from streamhhj import compilation, elements, forms
from streamhhj.discretisation.basis import Array, legendre, quadrature, reference_basis
from streamhhj.discretisation.cells import Chunk
from streamhhj.discretisation.space import StreamSpace
from streamhhj.errors import ConvergenceError
from streamhhj.model import Model, State, System
from streamhhj.parallel import total
from streamhhj.solution.functions import frame_jacobian, from_reference
from streamhhj.solver import factorisation, sparse
from streamhhj.solver.options import POISSON, solve_array

_plane_solvers: WeakKeyDictionary[System, tuple[PETSc.KSP, np.ndarray, np.ndarray]] = (
    WeakKeyDictionary()
)


class StreamFunction:
    def __init__(self, model: Model, state: State) -> None:
        self.model, self.state = model, state
        cells, space, flux = model.cells, model.space, state.facets[:, 0]
        sealed = not flux[~space.passable].any() and space.cycles.count == 0
        self._sealed = cells.comm.allreduce(sealed and space.forest.closed.all(), op=MPI.LAND)
        self._ridges = self._on_vertices(flux) if cells.dim == 2 else self._on_edges(flux)

    def reference_at(self, chunk: Chunk, points: Array) -> Array:
        """(components, cells, points) on the sorted reference cell; in 2D, psi itself."""
        cells, basis = self.model.cells, self.model.basis
        of_unknowns, of_ridges = _potentials(basis.dim, basis.degree)
        polynomials = self.state.unknowns[chunk.cells] @ of_unknowns
        polynomials += self._ridges[cells.ridges[chunk.cells]] @ of_ridges
        return polynomials @ legendre(basis.degree, points)[0]

    def function(self) -> dolfinx.fem.Function:
        cells = self.model.cells
        element = elements.stream(cells.dim, self.model.basis.degree)
        reference = element.basix_element

        def dofs(chunk: Chunk) -> Array:
            values = self.reference_at(chunk, cells.from_native(chunk.frame, reference.points))
            if cells.dim == 3:
                values = np.tensordot(frame_jacobian(cells, chunk.frame).T, values, 1)
            return np.hstack(list(values)) @ reference.interpolation_matrix.T

        psi = from_reference(cells, element, "stream_function", dofs)
        if cells.dim == 3:
            self._gauge(psi)
        return psi

    def _on_vertices(self, flux: Array) -> Array:
        cells, system = self.model.cells, self.model.system
        halo = cells.vertex_halo
        if system not in _plane_solvers:
            stiffness = cells.laplacians()
            free = _all_but_leftmost(system.space)
            numbers = np.where(free, halo.numbers, -1)[cells.vertices]
            matrix = sparse.from_cells(cells.comm, halo.owned, numbers, stiffness)
            sparse.shift_diagonal(matrix, 0.0)
            ksp = system.options.ksp("gauge_", matrix, factorisation.cholesky(cells.comm))
            _plane_solvers[system] = ksp, stiffness, free
        ksp, stiffness, free = _plane_solvers[system]
        # Sides 2 and 1 lead from vertex 0 to vertices 1 and 2.
        load = np.einsum("cij,cj->ci", stiffness[:, :, 1:], flux[cells.facets[:, [2, 1]]])
        load = halo.accumulate(cells.vertices, load) * free
        return halo.extended(solve_array(ksp, load[: halo.owned]))

    def _on_edges(self, flux: Array) -> Array:
        cells, comm = self.model.cells, self.model.cells.comm
        facets, edges, vertices = cells.facet_halo, cells.ridge_halo, cells.vertex_halo
        free = self.model.space.free_ridges | (not self._sealed)
        inner = vertices.accumulate(cells.ridge_vertices[~free]) == 0
        curl = sparse.from_entries(
            comm,
            (facets.owned, edges.owned),
            facets.numbers[: facets.owned, None],
            np.where(free, edges.numbers, -1)[cells.facet_ridges[: facets.owned]],
            cells.simplex.ridge_signs,
        )
        divergence = sparse.from_entries(
            comm,
            (vertices.owned, edges.owned),
            np.where(inner, vertices.numbers, -1)[cells.ridge_vertices[: edges.owned]],
            edges.numbers[: edges.owned, None],
            np.array([-0.5, 0.5]),
        )
        matrix = curl.transposeMatMult(curl)
        matrix.axpy(1, divergence.transposeMatMult(divergence))
        sparse.shift_diagonal(matrix, 0.0)
        load, given = curl.createVecs()
        given.array[:] = flux[: facets.owned]
        curl.multTranspose(given, load)
        return edges.extended(self._solve(matrix, load.array, {"pc_type": "jacobi"}))

    def _gauge(self, psi: dolfinx.fem.Function) -> None:
        mesh = self.model.cells.mesh
        space = dolfinx.fem.functionspace(mesh, elements.gauge(3, self.model.basis.degree))
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        mesh.topology.create_connectivity(2, 3)
        walls = dolfinx.mesh.exterior_facet_indices(mesh.topology)[: None if self._sealed else 0]
        held = dolfinx.fem.dirichletbc(
            0.0, dolfinx.fem.locate_dofs_topological(space, 2, walls), space
        )
        dx = ufl.dx(degree=2 * self.model.basis.degree + 2 * self.model.cells.geometry_degree - 2)
        laplacian, source = (
            compilation.form(forms.gauge(field, test, dx=dx)) for field in (ufl.grad(trial), psi)
        )
        matrix = dolfinx.fem.petsc.assemble_matrix(laplacian, [held])
        matrix.assemble()
        sparse.shift_diagonal(matrix, 0.0 if self._sealed else 1e-13)
        load = dolfinx.fem.assemble_vector(source)
        load.scatter_reverse(dolfinx.la.InsertMode.add)
        held.set(load.array)
        potential, owned = dolfinx.fem.Function(space), space.dofmap.index_map.size_local
        potential.x.array[:owned] = self._solve(matrix, load.array[:owned], {})
        potential.x.scatter_forward()
        points = psi.function_space.element.interpolation_points
        gradient = dolfinx.fem.Function(psi.function_space)
        gradient.interpolate(compilation.expression(mesh.comm, ufl.grad(potential), points))
        psi.x.array[:] -= gradient.x.array
        psi.x.scatter_forward()

    def _solve(self, matrix: PETSc.Mat, load: Array, changes: dict[str, str]) -> Array:
        defaults = POISSON | {"ksp_rtol": 1e-12, "ksp_max_it": 100000} | changes
        ksp = self.model.system.options.ksp("gauge_", matrix, defaults)
        if self.model.system.options.get("ksp_view"):
            ksp.view()
        solution, reason = solve_array(ksp, load), ksp.reason
        ksp.destroy()
        matrix.destroy()
        if reason < 0:
            raise ConvergenceError(
                "The solve for the stream function did not converge. Check any gauge_ options, "
                "and look for flat cells with `streamhhj inspect`."
            )
        return solution


def _all_but_leftmost(space: StreamSpace) -> np.ndarray:
    """False at one vertex of each component: the lowest of those with the least x."""
    cells, component = space.cells, space.forest.component
    chosen = np.ones(cells.count, dtype=bool)
    for coordinate in cells.corners[:, 0].T:
        least = np.full(len(space.forest.closed), np.inf)
        np.minimum.at(least, component[chosen], coordinate[chosen])
        chosen &= coordinate <= total(cells.comm, least, MPI.MIN)[component] + 1e-9 * cells.length
    return cells.vertex_halo.accumulate(cells.vertices[chosen, 0]) == 0


@functools.cache
def _potentials(dim: int, degree: int) -> tuple[Array, Array]:
    """Legendre coefficients (components, functions, polynomials), for unknowns and for ridges."""
    basis = reference_basis(dim, degree)
    element = elements.stream(dim, degree, reduced=True).basix_element
    points, weights = quadrature(dim, 2 * degree)
    table = element.tabulate(1, points).transpose(0, 3, 1, 2)  # (derivative, component, point, n)
    if dim == 2:
        curls = np.array([table[2, 0], -table[1, 0]])
    else:
        curls = np.array([table[1 + j, k] - table[1 + k, j] for j, k in ((1, 2), (2, 0), (0, 1))])
    higher = np.setdiff1d(np.arange(element.dim), np.ravel(element.entity_dofs[dim - 2]))
    velocities = basis.velocity[: basis.size] @ legendre(degree - 1, points)[0]
    velocities[basis.normal[:, 0]] = 0
    curls = curls[:, :, higher].reshape(-1, len(higher))
    combinations = np.linalg.lstsq(curls, velocities.reshape(basis.size, -1).T)[0]
    of_unknowns = (table[0][:, :, higher] @ combinations).swapaxes(1, 2)

    hats, slopes = (
        np.vstack([1 - points.sum(axis=1), points.T]),
        np.vstack([-np.ones(dim), np.eye(dim)]),
    )
    if dim == 2:
        of_ridges = hats[None]
    else:
        start, end = basis.simplex.ridges.T
        of_ridges = (
            hats[start] * slopes[end].T[:, :, None] - hats[end] * slopes[start].T[:, :, None]
        )
    project = (legendre(degree, points)[0] * weights).T
    return of_unknowns @ project, of_ridges @ project
