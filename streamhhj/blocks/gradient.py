"""The discrete gradient, from its matrix on the reference cell.

DOLFINx's own forms that matrix's rows again in every cell that shares them, and stores their zeros.
"""

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array

from streamhhj.discretisation.basis import Array
from streamhhj.solver import sparse

ZERO = 1e-13  # the entries do not depend on the size of the cells, so below this one is round-off


def discrete_gradient(
    scalars: fem.FunctionSpace, vectors: fem.FunctionSpace, free: NDArray[np.bool_]
) -> PETSc.Mat:
    """From a Lagrange space to a Nedelec space. Collective.

    `free` marks the owned unknowns of the first whose columns are wanted.
    """
    topology, numbering = vectors.mesh.topology, scalars.dofmap.index_map
    topology.create_entity_permutations()
    orientations, variant = np.unique(topology.get_cell_permutation_info(), return_inverse=True)
    matrices = np.tile(_on_reference_cell(scalars, vectors), (len(orientations), 1, 1))
    if len(orientations):
        vectors.element.Tt_inv_apply(matrices.reshape(-1), orientations, matrices.shape[2])
    matrices[abs(matrices) <= ZERO] = 0

    is_free = la.vector(numbering)
    is_free.array[: len(free)] = free
    is_free.scatter_forward()

    # Any one of the cells that share a row has all of its entries.
    dofs = vectors.dofmap.list
    first = np.unique(dofs, return_index=True)[1][: vectors.dofmap.index_map.size_local]
    cells, places = np.divmod(first, dofs.shape[1])
    columns = scalars.dofmap.list[cells]
    values = matrices[variant[cells], places] * is_free.array[columns]
    rows, entries = np.nonzero(values)
    numbers = numbering.local_to_global(columns[rows, entries])
    shape = len(first), numbering.size_global
    own = csr_array((values[rows, entries], (rows, numbers)), shape=shape)
    return sparse.from_rows(vectors.mesh.comm, len(free), own.indptr, own.indices, own.data)


def _on_reference_cell(scalars: fem.FunctionSpace, vectors: fem.FunctionSpace) -> Array:
    """The gradient of each scalar function in the vector ones: (vector ones, scalar ones)."""
    target = vectors.ufl_element().basix_element
    gradients = scalars.ufl_element().basix_element.tabulate(1, target.points)[1:, :, :, 0]
    return target.interpolation_matrix @ gradients.reshape(-1, gradients.shape[2])
