"""Inertia: `forms.convection` with its derivative, and `forms.mass`, on the cells' unknowns.

FFCx's kernels run on straight and on curved cells apart. A facet counts as curved if one of its
cells is. Their lengths are in units of `Cells.length`.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from scipy import sparse

from streamhhj import forms
from streamhhj.discretisation import backflow
from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.boundaries import Boundary
from streamhhj.discretisation.boundary_data import BoundaryValues
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.discretisation.kernels import Kernel, compile_kernels
from streamhhj.discretisation.mass import inertia_degree
from streamhhj.discretisation.neighbours import Neighbours
from streamhhj.discretisation.nonlinear import JacobianBlocks
from streamhhj.discretisation.operands import Operands
from streamhhj.discretisation.space import StreamSpace
from streamhhj.problem.conditions import FlowRate, Pressure, TotalPressure, Velocity
from streamhhj.progress import log

FACETS_AT_ONCE = 256  # whose Jacobians are held together


class _Forms:
    """The forms for straight or for curved cells, each compiled when it is first needed.

    Attributes:
        velocity: The coefficient for u.
        given: The coefficient for a boundary's velocity.
        limit: The coefficient for an opening's `backflow` limit.
    """

    def __init__(self, cells: Cells, basis: Basis, curved: bool, given_degree: int) -> None:
        self._comm = cells.comm
        operands = Operands(cells.dim, cells.geometry_degree if curved else 1)
        space = operands.space(basis.degree - 1, cells.dim)
        self.velocity = ufl.Coefficient(space)
        self.given = ufl.Coefficient(operands.space(given_degree, cells.dim))
        self.limit = ufl.Coefficient(operands.space(0, 1))
        u, v = operands.velocity(self.velocity), operands.velocity(ufl.TestFunction(space))
        dx = operands.measure("dx", inertia_degree(cells, basis, curved))
        ds, dS = (operands.measure(name, 3 * basis.degree - 3) for name in ("ds", "dS"))

        def on_boundary(**boundaries: Any) -> ufl.Form:
            form = forms.convection(u, u, v, **boundaries)
            return ufl.Form(form.integrals_by_type("exterior_facet"))

        self._mass = forms.mass(u, v, dx=dx)
        self._convection = {
            "inside": forms.convection(u, u, v, dx=dx, dS=dS),
            "velocity": on_boundary(velocity_boundaries=[(ds, self.given)]),
            "pressure": on_boundary(pressure_boundaries=[ds], backflow_limit=self.limit[0]),
            "total pressure": on_boundary(open_boundaries=[ds]),
        }

    @functools.cached_property
    def mass(self) -> Kernel:
        return compile_kernels(self._comm, self._mass)[0]

    @functools.cached_property
    def residuals(self) -> dict[str, Kernel]:
        kernels = compile_kernels(self._comm, *self._convection.values())
        return dict(zip(self._convection, kernels, strict=True))

    @functools.cached_property
    def jacobians(self) -> dict[str, Kernel]:
        derivatives = [ufl.derivative(form, self.velocity) for form in self._convection.values()]
        return dict(zip(self._convection, compile_kernels(self._comm, *derivatives), strict=True))


@dataclass(frozen=True)
class _Part:
    """The cells and the interior facets that are straight, or those that are curved."""

    forms: _Forms
    nodes: Array  # of all cells, ghosts too
    members: Indices
    pairs: Indices  # (facets, 2): the facets' cells
    sides: Indices  # (facets, 2)
    to_cells: sparse.csr_array  # sums (facets * 2) rows into the owned cells


@dataclass(frozen=True)
class _Opening:
    """The boundary facets that have one of the forms' boundary terms."""

    term: str
    boundaries: list[Boundary]
    members: Indices
    sides: Indices


class Convection:
    """c(u; v) for unit density, on the cells of a space. All methods are collective.

    With `limit_backflow`, `Pressure` boundaries have the limit of `backflow`.
    """

    def __init__(
        self, space: StreamSpace, boundaries: list[Boundary], limit_backflow: bool = False
    ) -> None:
        self.cells, self.basis = cells, basis = space.cells, space.basis
        self.neighbours = Neighbours(cells)
        self._given_degree = basis.degree + 2
        is_curved = self.neighbours.halo.extended(cells.curved)
        self._parts = [self._part(curved, is_curved) for curved in cells.shapes]
        by_term: dict[str | None, list[Boundary]] = {}
        for boundary in boundaries:
            by_term.setdefault(_boundary_term(boundary), []).append(boundary)
        self._openings = [
            _Opening(term, alike, *np.divmod(np.concatenate([b.slots for b in alike]), basis.sides))
            for term, alike in by_term.items()
            if term is not None
        ]
        self._scale = cells.length ** (2 - 2 * cells.dim)
        self._speed_unit = cells.length ** (1 - cells.dim)
        self._limited = list(filter(backflow.is_static, boundaries)) if limit_backflow else []
        self._limits = np.full(cells.facets.size, backflow.NO_LIMIT)
        self._warned = False

    def _part(self, curved: bool, is_curved: NDArray[np.bool_]) -> _Part:
        cells = self.cells
        degree = cells.geometry_degree if curved else 1
        straight = cells.nodes(Chunk(np.arange(cells.count), curved=False), degree)
        if curved:
            straight[cells.curved] = cells.nodes(Chunk(np.flatnonzero(cells.curved), curved=True))
        pairs, sides = self.neighbours.pairs()
        chosen = is_curved[pairs].any(axis=1) == curved
        rows = pairs[chosen].ravel()
        owned = np.flatnonzero(rows < cells.count)
        entries = np.ones(len(owned)), (rows[owned], owned)
        return _Part(
            _Forms(cells, self.basis, curved, self._given_degree),
            self.neighbours.halo.extended(straight),
            np.flatnonzero(cells.curved == curved),
            pairs[chosen],
            sides[chosen],
            sparse.csr_array(entries, shape=(cells.count, len(rows))),
        )

    def mass(self, unknowns: Array) -> Array:
        """(u, v) for (cells, size) unknowns: (cells, load size)."""
        polynomials = self._polynomials(unknowns)
        moments = np.empty_like(polynomials)
        for part in self._parts:
            velocity = {part.forms.velocity: polynomials[part.members]}
            moments[part.members] = part.forms.mass.on_cells(part.nodes[part.members], velocity)
        scale = self.cells.length ** (2 - self.cells.dim)
        return moments @ (scale * self.basis.coefficients.T)

    def load(self, unknowns: Array, values: BoundaryValues) -> Array:
        """c(u; v) for (cells, size) unknowns: (cells, load size)."""
        polynomials = self.neighbours.halo.extended(self._polynomials(unknowns))
        if self._limited:
            self._limit_backflow(unknowns)
        moments = np.zeros((self.cells.count, polynomials.shape[1]))
        for part in self._parts:
            kernels = part.forms.residuals
            self._add_own_terms(part, kernels, polynomials, values, lambda same: same, moments)
            velocity = {part.forms.velocity: polynomials}
            jumps = kernels["inside"].between(part.pairs, part.sides, part.nodes, velocity)
            moments += part.to_cells @ jumps.reshape(-1, moments.shape[1])
        return moments @ (self._scale * self.basis.coefficients.T)

    def derivative(self, unknowns: Array, values: BoundaryValues) -> tuple[Array, Indices]:
        """The Jacobian's blocks, for the n unknowns that have values in the cell.

        Returns (cells, 1 + sides, n, n), for the cell itself and its neighbours, and those cells'
        global numbers, -1 where there is none.
        """
        cells, basis, halo = self.cells, self.basis, self.neighbours.halo
        polynomials = halo.extended(self._polynomials(unknowns))
        functions, width = basis.coefficients[basis.in_cell_unknowns], polynomials.shape[1]
        blocks = np.zeros((cells.count, 1 + basis.sides, len(functions), len(functions)))

        def in_basis(tensors: Array) -> Array:
            return functions @ tensors @ (self._scale * functions.T)

        for part in self._parts:
            kernels, velocity = part.forms.jacobians, {part.forms.velocity: polynomials}
            self._add_own_terms(part, kernels, polynomials, values, in_basis, blocks[:, 0])
            for start in range(0, len(part.pairs), FACETS_AT_ONCE):
                some = slice(start, start + FACETS_AT_ONCE)
                pairs, sides = part.pairs[some], part.sides[some]
                tensors = kernels["inside"].between(pairs, sides, part.nodes, velocity)
                tensors = in_basis(tensors.reshape(-1, 2, width, 2, width).swapaxes(2, 3))
                for own, other in ((0, 1), (1, 0)):
                    for side in range(basis.sides):  # so that no cell comes twice
                        rows = (sides[:, own] == side) & (pairs[:, own] < cells.count)
                        blocks[pairs[rows, own], 0] += tensors[rows, own, own]
                        blocks[pairs[rows, own], 1 + side] = tensors[rows, own, other]
        across = np.where(self.neighbours.cells < 0, -1, halo.numbers[self.neighbours.cells])
        return blocks, np.column_stack([halo.numbers[: cells.count], across])

    def _limit_backflow(self, unknowns: Array) -> None:
        """Set the limits for this flow, and warn the first time that they act."""
        self._limits, exceeded = backflow.speed_limits(self.cells, self._limited, unknowns)
        if exceeded and not self._warned:
            self._warned = True
            log.warning(
                f"A jet enters through boundary '{exceeded[0].name}'. To keep it bounded, the "
                "pressure in it falls below the given value. Move the boundary to where the flow "
                "is calmer, or make it a `total_pressure`."
            )

    def _add_own_terms(
        self,
        part: _Part,
        kernels: dict[str, Kernel],
        polynomials: Array,
        values: BoundaryValues,
        transform: Callable[[Array], Array],
        sums: Array,
    ) -> None:
        """Add to each cell's row of `sums` its transformed integrals that involve no neighbour."""
        velocity = {part.forms.velocity: polynomials[part.members]}
        inside = kernels["inside"].on_cells(part.nodes[part.members], velocity)
        sums[part.members] += transform(inside)
        for opening in self._openings:
            rows = np.flatnonzero(np.isin(opening.members, part.members))
            members, sides = opening.members[rows], opening.sides[rows]
            coefficients = {part.forms.velocity: polynomials[members]}
            if opening.term == "velocity":
                coefficients[part.forms.given] = self._given(opening, values)[rows]
            if opening.term == "pressure":
                limits = self._limits[members * self.basis.sides + sides, None]
                coefficients[part.forms.limit] = limits / self._speed_unit
            tensors = kernels[opening.term].on_sides(sides, part.nodes[members], coefficients)
            np.add.at(sums, members, transform(tensors))

    def _given(self, opening: _Opening, values: BoundaryValues) -> Array:
        """The prescribed velocity on the opening's facets, extended to their cells."""
        cells = self.cells
        expansions = np.hstack([values.expansions[b.name] for b in opening.boundaries])
        extensions = self.basis.extensions(self._given_degree)
        extended = np.zeros((len(opening.sides), cells.dim, extensions.shape[2]))
        for side, extension in enumerate(extensions):
            rows = opening.sides == side
            extended[rows] = (expansions[:, rows] @ extension).swapaxes(0, 1)
        return extended.reshape(-1, cells.dim * extensions.shape[2]) / self._speed_unit

    def _polynomials(self, unknowns: Array) -> Array:
        """The coefficient `velocity` of (cells, size) unknowns."""
        return unknowns @ self.basis.coefficients[: self.basis.size]


@dataclass(frozen=True)
class SteadyConvection:
    """rho c(u; v) as a `NonlinearTerm`. Its share is that of the density."""

    convection: Convection
    density: float
    values: BoundaryValues

    def load(self, unknowns: Array, share: float) -> Array:
        return share * self.density * self.convection.load(unknowns, self.values)

    def jacobian(self, unknowns: Array, share: float) -> JacobianBlocks:
        blocks, _ = self.convection.derivative(unknowns, self.values)
        blocks *= share * self.density
        return JacobianBlocks(self.convection.basis.in_cell_unknowns, blocks[:, 0], blocks[:, 1:])


def _boundary_term(boundary: Boundary) -> str | None:
    """The key in `_Forms` of the boundary's term; walls have none."""
    condition = boundary.condition
    if isinstance(condition, Velocity | FlowRate):
        return "velocity"
    if isinstance(condition, TotalPressure):
        return "total pressure"
    return "pressure" if isinstance(condition, Pressure) else None
