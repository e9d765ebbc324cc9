"""Where each field lies in a user's system, and whether the system is one that we can serve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc

from streamhhj import elements
from streamhhj.blocks.algebra import anywhere
from streamhhj.discretisation.basis import Indices
from streamhhj.errors import InputError
from streamhhj.mesh import entities
from streamhhj.mesh.topology import betti_numbers
from streamhhj.problem.settings import checked_degree
from streamhhj.progress import log

_FIELDS = {2: ("stress", "stream"), 3: ("stress", "stream", "gauge")}


@dataclass(frozen=True, eq=False)
class Block:
    """One field of the system.

    Attributes:
        number: Its place in the list of spaces.
        space: Its function space, collapsed if it was part of a mixed one.
        rows: For each owned unknown of `space`, its place among this rank's rows of the system.
        fixed: For each owned unknown, whether a Dirichlet condition holds it.
    """

    number: int
    space: fem.FunctionSpace
    rows: Indices
    fixed: NDArray[np.bool_]


class Layout:
    """The blocks of the paper's system. Making it is collective, and refuses any other system.

    Attributes:
        stress, stream, gauge: The blocks. There is no gauge in 2D.
        cells_across: About how many cells lie across the mesh.
        size: The number of rows on this rank.
        fixed: For each of those rows, whether a Dirichlet condition holds it.
        walls, slip_walls: The owned boundary facets with a free and with a fixed shear stress.
    """

    def __init__(self, spaces: Any, bcs: Sequence[fem.DirichletBC]) -> None:
        spaces = _as_list(spaces)
        self.mesh, self.comm = spaces[0].mesh, spaces[0].mesh.comm
        self.degree = _checked_elements(spaces)
        _check_conditions_belong(spaces, bcs)
        dim = self.mesh.topology.dim
        self.cells_across: float = self.mesh.topology.index_map(dim).size_global ** (1 / dim)

        self.blocks: list[Block] = []
        self.size = 0
        for number, space in enumerate(spaces):
            self.blocks.append(_block(number, space, bcs, first_row=self.size))
            self.size += len(self.blocks[-1].rows)
        self.stress, self.stream = self.blocks[:2]
        self.gauge = self.blocks[2] if len(self.blocks) == 3 else None
        self._is_mixed = bool(len(spaces[0].component()))
        whole_size = spaces[0].dofmap.index_map.size_local if self._is_mixed else self.size
        if anywhere(self.comm, self.size != whole_size):
            raise InputError("The mixed space has further fields. Leave them out of this system.")
        self.fixed = np.zeros(self.size, dtype=bool)
        for block in self.blocks:
            self.fixed[block.rows] = block.fixed

        boundary = entities.boundary_facets(self.mesh)
        self.slip_walls = np.intersect1d(boundary, _facets_held(self.stress))
        self.walls = np.setdiff1d(boundary, self.slip_walls)
        self._check_conditions(boundary)
        _warn_of_topology(self.mesh)

    def check_matrix(self, matrix: PETSc.Mat) -> None:
        """Refuse a matrix whose shape is not that of the spaces. It need not be assembled yet."""
        if anywhere(self.comm, matrix.local_size != (self.size, self.size)):
            raise InputError(
                f"The solver's matrix is {matrix.size[0]} by {matrix.size[1]}, and the spaces have "
                f"{self.comm.allreduce(self.size)} unknowns, or share them otherwise among the "
                "ranks. Give the spaces that the matrix is assembled on."
            )
        if matrix.getType() == PETSc.Mat.Type.NEST:
            expected = [len(block.rows) for block in self.blocks]
            found = [[part.local_size for part in parts] for parts in matrix.getNestISs()]
            if anywhere(self.comm, self._is_mixed or found != [expected, expected]):
                raise InputError(
                    "The blocks of the nest are not those of the spaces. Write the forms in the "
                    f"order {', '.join(_FIELDS[self.mesh.topology.dim])}."
                )

    def _check_conditions(self, boundary: Indices) -> None:
        for block in self.blocks[1:]:
            name = _FIELDS[3][block.number]
            expected = _on_facets(block.space, boundary)
            if anywhere(self.comm, (expected & ~block.fixed).any()):
                raise InputError(
                    f"No Dirichlet condition holds the {name} space on part of the boundary. The "
                    "preconditioner needs one on all of it: add it to bcs, in the matrix too. For "
                    "open boundaries, use streamhhj.Stokes."
                )
            if anywhere(self.comm, (block.fixed & ~expected).any()):
                raise InputError(
                    f"A Dirichlet condition holds the {name} space inside the domain. The "
                    "preconditioner allows them on the boundary alone."
                )
        expected = _on_facets(self.stress.space, self.slip_walls)
        if anywhere(self.comm, (self.stress.fixed != expected).any()):
            raise InputError(
                "A Dirichlet condition holds the stress inside the domain, or on part of a facet. "
                "The preconditioner allows one on whole boundary facets alone, which then slip."
            )


def _as_list(spaces: Any) -> list[fem.FunctionSpace]:
    """The spaces of the fields, from a list or from the space that joins them."""
    if isinstance(spaces, ufl.MixedFunctionSpace):
        spaces = spaces.ufl_sub_spaces()
    elif isinstance(spaces, fem.FunctionSpace):
        spaces = [spaces.sub(i) for i in range(spaces.num_sub_spaces)] or [spaces]
    if not isinstance(spaces, Sequence) or not spaces:
        spaces = [spaces]
    if not all(isinstance(space, fem.FunctionSpace) for space in spaces):
        raise InputError(
            "Give the DOLFINx function spaces as a list: stress, stream and in 3D gauge."
        )
    if any(space.mesh is not spaces[0].mesh for space in spaces):
        raise InputError("The spaces are on different meshes. Make them on one.")
    if len({len(space.component()) for space in spaces}) > 1:
        raise InputError(
            "Some of the spaces are parts of a mixed space, and some are not. For a mixed space W, "
            "give W itself, or W.sub(i) for each field."
        )
    return list(spaces)


def _checked_elements(spaces: list[fem.FunctionSpace]) -> int:
    """The degree k, if the elements are those of the paper's system in its order."""
    mesh = spaces[0].mesh
    dim = mesh.topology.dim
    if mesh.topology.cell_name() not in ("triangle", "tetrahedron") or mesh.geometry.dim != dim:
        raise InputError("The mesh must be of triangles in the plane, or of tetrahedra.")
    advice = f"In {dim}D give those of elements.{', elements.'.join(_FIELDS[dim])}, in that order"
    if len(spaces) != len(_FIELDS[dim]):
        raise InputError(f"There are {len(spaces)} space(s). {advice}.")

    stress, stream, *gauge = (space.ufl_element() for space in spaces)
    degree = stress.embedded_superdegree + 1
    if stress.reference_value_shape != (dim, dim) or degree < 2:
        raise InputError(f"The first space is not a stress space. {advice}.")
    if stress != elements.stress(dim, checked_degree(degree)):
        raise InputError(f"The first space is not the conforming stress space. {advice}.")

    family = basix.ElementFamily.P if dim == 2 else basix.ElementFamily.N2E
    is_full = _is_of(stream, family, degree)
    if not is_full and stream != elements.stream(dim, degree, reduced=True):
        raise InputError(
            f"The second space is not a stream space of the stress's degree {degree}. {advice}."
        )
    if gauge and not _is_of(gauge[0], basix.ElementFamily.P, degree + 1 if is_full else 1):
        raise InputError(
            "The third space is not the gauge space of the second. Make it from "
            f"elements.gauge(3, {degree}{'' if is_full else ', reduced=True'})."
        )
    return degree


def _is_of(element: Any, family: basix.ElementFamily, degree: int) -> bool:
    """Whether it is one conforming element of that family and degree, in any variant."""
    if element.num_sub_elements or element.is_quadrature or element.discontinuous:
        return False
    return element.element_family == family and element.degree == degree


def _warn_of_topology(mesh: Mesh) -> None:
    """The system is solved as it stands. Say where that may not be what its author expects."""
    betti = betti_numbers(mesh)
    if betti.holes:
        name = "hole" if mesh.topology.dim == 2 else "handle"
        log.warning(
            f"The mesh has {betti.holes} {name}(s). In the paper's system the boundary values of "
            "the stream function set the flux round each, so the solution is Stokes flow only if "
            "those fluxes are right. streamhhj.Stokes finds them."
        )
    if betti.cavities:
        log.warning(
            f"The mesh has {betti.cavities} cavity(ies), so the paper's system is singular. The "
            "stress and the velocity are unique, but the stream function only up to a gradient."
        )


def _check_conditions_belong(spaces: list[fem.FunctionSpace], bcs: Any) -> None:
    if not isinstance(bcs, Sequence) or not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
        raise InputError("Give as bcs the list of DirichletBCs that the matrix is assembled with.")
    for number, bc in enumerate(bcs):
        if not any(_holds(bc, space) for space in spaces):
            raise InputError(
                f"Condition {number} of bcs is on none of the spaces. For a mixed space W, put "
                "each condition on a W.sub(i), and give W itself, not collapsed spaces."
            )


def _holds(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Whether the condition is on that space, or on any part of the same mixed space."""
    return bc.function_space.dofmap.index_map is space.dofmap.index_map


def _block(
    number: int, space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC], first_row: int
) -> Block:
    """A field of a mixed space lies among the others. Any other starts at `first_row`."""
    fixed = np.zeros(space.dofmap.index_map.size_local, dtype=bool)
    for bc in bcs:
        if _holds(bc, space):
            dofs, owned = bc.dof_indices()
            fixed[dofs[:owned]] = True
    if not len(space.component()):
        return Block(number, space, first_row + np.arange(len(fixed)), fixed)
    collapsed, (places,) = space.collapse()
    rows = np.asarray(places, dtype=np.int32)[: collapsed.dofmap.index_map.size_local]
    return Block(number, collapsed, rows, fixed[rows])


def _on_facets(space: fem.FunctionSpace, facets: Indices) -> NDArray[np.bool_]:
    """Which owned unknowns lie on the closure of these facets, or of other ranks' like them."""
    dofs = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets.astype(np.int32))
    return np.isin(np.arange(space.dofmap.index_map.size_local), dofs)


def _facets_held(block: Block) -> Indices:
    """The facets all of whose own unknowns are owned and fixed."""
    mesh, dofmap = block.space.mesh, block.space.dofmap
    dim = mesh.topology.dim
    by_side = [dofmap.dof_layout.entity_dofs(dim - 1, side) for side in range(dim + 1)]
    dofs = dofmap.list[:, by_side]  # (cells, sides, unknowns of a facet)
    held = np.isin(dofs, np.flatnonzero(block.fixed)).all(axis=2)
    return entities.incidence(mesh, dim, dim - 1)[held]
