"""The part of a 3D load on the edges that does work on gradients.

The gradients of the functions that are constant on each connected part of the boundary are the
kernel of the Schur complement. The gauge solve removes a load's work on them only to its own
tolerance, and the stream solver needs it gone to round-off. With the incidence D of the edges and
those functions, the part to remove is D (D^T D)^-1 D^T load.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from streamhhj.blocks.algebra import product
from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.mesh.components import components
from streamhhj.solver import sparse
from streamhhj.solver.options import POISSON, Options, solve_array

_ROUND_OFF = 1e-12  # what may be left of a load on the gradients, relative to the load


class Projection:
    """That projection. All methods are collective.

    Attributes:
        ksp: The solver of D^T D.
    """

    def __init__(self, cells: Cells, options: Options) -> None:
        edges = cells.ridge_halo
        numbers, owned = _number_functions(cells)
        rows = edges.numbers[: edges.owned, None]
        ends = numbers[cells.ridge_vertices[: edges.owned]]
        signs = np.array([-1.0, 1.0])
        self._gradient = sparse.from_entries(cells.comm, (edges.owned, owned), rows, ends, signs)
        self._divergence = PETSc.Mat().createTranspose(self._gradient)
        laplacian = self._gradient.transposeMatMult(self._gradient)
        sparse.shift_diagonal(laplacian, 0.0)
        laplacian.setOption(PETSc.Mat.Option.SPD, True)
        self.ksp = options.ksp("projection_", laplacian, POISSON | {"ksp_rtol": _ROUND_OFF})

    def onto_gradients(self, load: Array) -> Array:
        """Both are on the owned edges."""
        potential = solve_array(self.ksp, product(self._divergence, load))
        return product(self._gradient, potential)


def _number_functions(cells: Cells) -> tuple[Indices, int]:
    """The global number of the function that is one at each local vertex, and how many are owned.

    An interior vertex has its own. The vertices of a boundary surface share one, which the last
    rank owns. One surface of each solid has none, -1, as a constant has no gradient.
    """
    comm, halo = cells.comm, cells.vertex_halo
    cell, side = np.nonzero(cells.sharing[cells.facets] == 1)
    corners = cells.facet_vertices[cells.facets[cell, side]]  # (boundary facets, 3)
    surface, surfaces = components(cells.mesh, 0, corners)
    solid, solids = components(cells.mesh, 0, cells.vertices)

    grounded = np.full(solids, surfaces)
    np.minimum.at(grounded, solid[cell], surface)
    comm.Allreduce(MPI.IN_PLACE, grounded, MPI.MIN)
    floating = np.setdiff1d(np.arange(surfaces), grounded)
    of_surface = np.full(surfaces, -1)
    of_surface[floating] = comm.allreduce(halo.owned) + np.arange(len(floating))

    # The facets at a vertex are all of one surface, so the mean of their numbers is that number.
    facets_at = halo.accumulate(corners)
    sums = halo.accumulate(corners, of_surface[surface, None])
    numbers = halo.numbers.copy()
    on_boundary = facets_at > 0
    numbers[on_boundary] = np.rint(sums[on_boundary] / facets_at[on_boundary])
    is_last = comm.rank == comm.size - 1
    return numbers, halo.owned + (len(floating) if is_last else 0)
