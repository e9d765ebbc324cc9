"""Smooth divergence-free fluxes, each for the price of one scalar Poisson solve.

A Darcy flow u = -w grad p, whose permeability solves -Laplace(w) + (drag / viscosity) w = 1 with
w = 0 on the walls, is the Stokes flow in a straight duct and near it in energy elsewhere. So such
flows serve the iterative solver as the lift of the boundary's fluxes, and as the fields round the
handles. Crouzeix-Raviart pressures make their fluxes continuous.
"""

import numpy as np
from petsc4py import PETSc

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.space import StreamSpace
from streamhhj.problem.conditions import Kind
from streamhhj.solver import sparse
from streamhhj.solver.options import POISSON, Options, solve_array


class Darcy:
    """With no `drag` (over the viscosity, on each cell), the permeability is uniform."""

    def __init__(self, space: StreamSpace, drag: Array | None, options: Options) -> None:
        self.space, self._options = space, options
        self.cells = cells = space.cells
        self._volumes = cells.volumes / cells.length**cells.dim
        self._stiffness = cells.dim**2 * cells.laplacians()
        if drag is not None:
            self._stiffness *= self._permeability(drag)[:, None, None]
        roots = space.forest.roots[space.forest.closed[space.forest.component[space.forest.roots]]]
        held = (space.kinds == Kind.OPEN) | (
            cells.facet_halo.accumulate(cells.facets[roots, 0]) > 0
        )
        self._held = held
        self.ksp = self._poisson(self._stiffness, held, 1e-7)

    def flow(self, boundary_flux: Array, source: Array | float = 0.0) -> Array:
        """Fluxes that take the given values on closed facets, and `source` out of each cell."""
        cells = self.cells
        given = cells.outward * np.where(self.space.passable, 0, boundary_flux)[cells.facets]
        spread = np.broadcast_to(source, cells.count)[:, None] / (cells.dim + 1)
        return np.where(self.space.passable, self._flux(spread, given), boundary_flux)

    def cycles(self) -> Array:
        """(facets, cycles): the flows driven by a unit jump of the pressure across each cut."""
        cells, cuts = self.cells, self.space.cycles.cuts()
        fluxes = np.empty((cuts.shape[1], cells.facet_halo.size))
        for cycle, flux in enumerate(fluxes):
            cut = cuts[:, cycle]
            jump = cut / cells.sharing.clip(1)
            driven = np.einsum("cij,cj->ci", self._stiffness, cells.outward * jump[cells.facets])
            flux[:] = self.space.forest.balanced(self._flux(driven, 0.0) * self.space.passable)
        return fluxes.T

    def _flux(self, driven: Array, given: Array | float) -> Array:
        """Out of each cell flows `driven` less the stiffness times the pressure."""
        cells = self.cells
        load = np.broadcast_to(driven - given, cells.facets.shape)
        pressure = self._solve(self.ksp, load, self._held)
        out = driven - np.einsum("cij,cj->ci", self._stiffness, pressure)
        summed = cells.facet_halo.accumulate(cells.facets, cells.outward * out)
        return summed / cells.sharing.clip(1)

    def _permeability(self, drag: Array) -> Array:
        cells, sides = self.cells, self.cells.dim + 1
        decay = (drag + cells.diameter**-2) * cells.length**2
        load = np.repeat(self._volumes[:, None] / sides, sides, axis=1)
        matrices = self._stiffness + (decay[:, None] * load)[:, :, None] * np.eye(sides)
        walls = self.space.kinds == Kind.FIXED
        values = self._solve(self._poisson(matrices, walls, 1e-3), load, walls).mean(axis=1)
        return np.maximum(values, self._volumes / np.trace(matrices, axis1=1, axis2=2) / sides)

    def _poisson(self, matrices: Array, held: np.ndarray, tolerance: float) -> PETSc.KSP:
        halo = self.cells.facet_halo
        free = ~held[self.cells.facets]
        kept = (free[:, :, None] & free[:, None]) | np.eye(self.cells.dim + 1, dtype=bool)
        numbers = halo.numbers[self.cells.facets]
        matrix = sparse.from_cells(halo.comm, halo.owned, numbers, matrices * kept)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return self._options.ksp("darcy_", matrix, POISSON | {"ksp_rtol": tolerance})

    def _solve(self, ksp: PETSc.KSP, load: Array, held: np.ndarray) -> Array:
        halo, facets = self.cells.facet_halo, self.cells.facets
        right = (halo.accumulate(facets, load) * ~held)[: halo.owned]
        return halo.extended(solve_array(ksp, right))[facets]
