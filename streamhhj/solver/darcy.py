"""Smooth divergence-free fluxes, each for the price of one scalar Poisson solve.

A Darcy flow u = -w grad p, whose permeability solves -Laplace(w) + (drag / viscosity) w = 1 with
w = 0 on the walls, is the Stokes flow in a straight duct and near it in energy elsewhere. So such
flows serve the iterative solver as the lift of the boundary's fluxes, and as the fields round the
handles. Crouzeix-Raviart pressures, one on each facet, make their fluxes continuous.
"""

import functools

import numpy as np
from scipy import sparse as sp

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.cycle_fields import CycleFields
from streamhhj.discretisation.space import StreamSpace
from streamhhj.problem.conditions import Kind
from streamhhj.solver.facet_poisson import FacetPoisson
from streamhhj.solver.network import Network
from streamhhj.solver.options import Options

# Up to this many cycles, a flow through the whole domain for each is cheaper than a network.
MOST_WHOLE_FLOWS = 8


class Darcy:
    """With no `drag` (over the viscosity, on each cell), the permeability is uniform."""

    def __init__(self, space: StreamSpace, drag: Array | None, options: Options) -> None:
        self.space, self.cells, self._options = space, space.cells, options
        laplacians = self.cells.dim**2 * self.cells.laplacians()
        self._permeability = np.ones(self.cells.count)
        if drag is not None:
            self._permeability = _permeability(space, laplacians, drag, options)
        self._stiffness = self._permeability[:, None, None] * laplacians

    def flow(self, boundary_flux: Array, source: Array | float = 0.0) -> Array:
        """Fluxes that take the given values on closed facets, and `source` out of each cell."""
        cells = self.cells
        given = cells.outward * np.where(self.space.passable, 0, boundary_flux)[cells.facets]
        spread = np.broadcast_to(source, cells.count)[:, None] / (cells.dim + 1)
        return np.where(self.space.passable, self._flux(spread, given), boundary_flux)

    def cycles(self) -> CycleFields:
        """Smooth fields that span the cycles.

        A few are the flows driven by a unit jump of the pressure across each cut. Many come from
        a network of local flows.
        """
        space, cells = self.space, self.cells
        if space.cycles.count > MOST_WHOLE_FLOWS:
            return Network(space, self._permeability, self._stiffness, self._options)
        fluxes = space.cycles.cuts()
        for column in fluxes.T:
            jumps = cells.outward * (column / cells.sharing.clip(1))[cells.facets]
            driven = np.einsum("cij,cj->ci", self._stiffness, jumps)
            column[:] = space.forest.balanced(self._flux(driven, 0.0) * space.passable)
        return CycleFields.on_root(cells.comm, sp.csr_array(fluxes))

    @functools.cached_property
    def _pressure(self) -> FacetPoisson:
        """The pressure is zero on the openings, or else on one facet of its component."""
        cells, forest = self.cells, self.space.forest
        roots = forest.roots[forest.closed[forest.component[forest.roots]]]
        grounded = cells.facet_halo.accumulate(cells.facets[roots, 0]) > 0
        held = (self.space.kinds == Kind.OPEN) | grounded
        return FacetPoisson(cells, self._stiffness, held, 1e-7, self._options)

    def _flux(self, driven: Array, given: Array | float) -> Array:
        """The fluxes if `driven` (cells, sides), less the stiffness times the pressure, flows out.

        The outflows at each facet add up to those `given`.
        """
        cells = self.cells
        pressure = self._pressure.solve(np.broadcast_to(driven - given, cells.facets.shape))
        outflow = driven - np.einsum("cij,cj->ci", self._stiffness, pressure)
        summed = cells.facet_halo.accumulate(cells.facets, cells.outward * outflow)
        return summed / cells.sharing.clip(1)


def _permeability(space: StreamSpace, laplacians: Array, drag: Array, options: Options) -> Array:
    """The mean of w on each cell, in units of `Cells.length`."""
    cells, sides = space.cells, space.cells.dim + 1
    lumped_mass = cells.volumes / cells.length**cells.dim / sides
    decay = (drag + cells.diameter**-2) * cells.length**2  # never zero, in case there is no wall
    matrices = laplacians + (decay * lumped_mass)[:, None, None] * np.eye(sides)
    poisson = FacetPoisson(cells, matrices, space.kinds == Kind.FIXED, 1e-3, options)
    values = poisson.solve(np.repeat(lumped_mass[:, None], sides, axis=1))
    least = lumped_mass / np.trace(matrices, axis1=1, axis2=2)  # about that of a cell between walls
    return np.maximum(values.mean(axis=1), least)
