"""Polynomials on the sorted reference cell as DOLFINx Functions, and back."""

from collections.abc import Callable

import basix.ufl
import dolfinx
import numpy as np
import ufl

from streamhhj import elements
from streamhhj.discretisation.basis import Array, Basis, legendre
from streamhhj.discretisation.cells import Cells, Chunk


def frame_jacobian(cells: Cells, frame: int | None) -> Array:
    """The derivative of the sorted reference coordinates by the native ones."""
    corners = cells.from_native(frame, cells.simplex.vertices)
    return (corners[1:] - corners[0]).T


def from_reference(
    cells: Cells, element: ufl.AbstractFiniteElement, name: str, dofs: Callable[[Chunk], Array]
) -> dolfinx.fem.Function:
    """The Function with the reference values `dofs(chunk)`, (cells, dofs), in the native frame."""
    space = dolfinx.fem.functionspace(cells.mesh, element)
    function = dolfinx.fem.Function(space, name=name)
    width = space.dofmap.index_map_bs
    values = function.x.array.reshape(-1, width)
    orientations = _orientations(cells, space)
    for chunk in cells.chunks(space.element.space_dimension // 4 + 1, native=True):
        local = np.array(dofs(chunk), order="C")
        if orientations is not None:
            space.element.Tt_inv_apply(local.reshape(-1), orientations[chunk.cells], 1)
        values[space.dofmap.list[chunk.cells]] = local.reshape(len(local), -1, width)
    function.x.scatter_forward()
    return function


def discontinuous(
    cells: Cells,
    degree: int,
    shape: tuple[int, ...],
    name: str,
    at: Callable[[Chunk, Array], Array],
) -> dolfinx.fem.Function:
    """Interpolate `at(chunk, reference points)`, (shape..., cells, points)."""
    element = basix.ufl.element("DG", cells.mesh.basix_cell(), degree, shape=shape or None)
    points = element.basix_element.points

    def dofs(chunk: Chunk) -> Array:
        values = at(chunk, cells.from_native(chunk.frame, points))
        return values.reshape(-1, len(chunk.cells) * len(points)).T.reshape(len(chunk.cells), -1)

    return from_reference(cells, element, name, dofs)


class VelocityFunctions:
    """Converts between the cells' unknowns and BDM Functions."""

    def __init__(self, cells: Cells, basis: Basis) -> None:
        self.cells, self.basis = cells, basis
        self._element = elements.velocity(basis.dim, basis.degree)
        reference = self._element.basix_element
        self._dofs = {}  # by frame: (dim * scalars, BDM functions)
        for frame in np.unique(cells.frames):
            turn = frame_jacobian(cells, frame)
            pull = np.rint(np.linalg.inv(turn) * np.linalg.det(turn))
            table = legendre(basis.degree - 1, cells.from_native(frame, reference.points))[0]
            self._dofs[frame] = np.kron(pull.T, table) @ reference.interpolation_matrix.T

    def function(self, unknowns: Array) -> dolfinx.fem.Function:
        functions = self.basis.velocity[: self.basis.size].reshape(self.basis.size, -1)
        maps = {frame: functions @ dofs for frame, dofs in self._dofs.items()}
        return from_reference(
            self.cells, self._element, "velocity", lambda c: unknowns[c.cells] @ maps[c.frame]
        )

    def polynomials(self, function: dolfinx.fem.Function) -> Array:
        """The reference velocity that a Function holds: (dim, cells, scalars)."""
        cells, space = self.cells, function.function_space
        local = function.x.array[space.dofmap.list[: cells.count]]
        orientations = _orientations(cells, space)
        if orientations is not None and cells.count:
            space.element.Tt_apply(local.reshape(-1), orientations[: cells.count], 1)
        inverses = {frame: np.linalg.inv(dofs) for frame, dofs in self._dofs.items()}
        for chunk in cells.chunks(local.shape[1], native=True):
            local[chunk.cells] = local[chunk.cells] @ inverses[chunk.frame]
        return local.reshape(-1, cells.dim, self.basis.scalars).swapaxes(0, 1)


def _orientations(cells: Cells, space: dolfinx.fem.FunctionSpace) -> np.ndarray | None:
    if not space.element.needs_dof_transformations:
        return None
    cells.mesh.topology.create_entity_permutations()
    return cells.mesh.topology.get_cell_permutation_info()
