"""The boundary conditions' values at one time, as unknowns and loads of the facets."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array, legendre
from streamhhj.discretisation.boundaries import Boundary
from streamhhj.discretisation.profile import unit_inflow
from streamhhj.discretisation.space import StreamSpace
from streamhhj.errors import InputError
from streamhhj.parallel import total
from streamhhj.problem.conditions import FlowRate, Pressure, Velocity
from streamhhj.problem.data import Field
from streamhhj.progress import log

# An imbalance is corrected up to a share of the gross flux: the first always, and the second too
# as far as the linear interpolation of the data is that uncertain.
ALWAYS_CORRECTED, AT_MOST_CORRECTED = 1e-4, 4e-3


@dataclass(frozen=True)
class BoundaryValues:
    velocity: Array  # a facet vector, zero where nothing is prescribed
    load: Array  # a facet vector: the work of the openings' pressures
    expansions: dict[str, Array]  # by moving boundary, its velocity (dim, facets, polynomials)
    correction: float  # the net flux that was taken out of closed components


class BoundaryData:
    def __init__(self, space: StreamSpace, boundaries: list[Boundary]) -> None:
        self.space, self.boundaries = space, boundaries
        self._fields: list[tuple[Boundary, Field]] = []
        self._profiles: dict[str, Array] = {}
        self._latest: tuple[float, BoundaryValues] | None = None
        self._warned = False
        for boundary in boundaries:
            condition = boundary.condition
            if isinstance(condition, Velocity | Pressure | FlowRate):
                size = space.cells.dim if isinstance(condition, Velocity) else 1
                name = f"value of boundary '{boundary.name}'"
                field = Field(name, condition.value, size, space.cells.mesh)
                self._fields.append((boundary, field))
                if isinstance(condition, FlowRate):
                    self._profiles[boundary.name] = unit_inflow(boundary, space.kinds)

    def at(self, time: float) -> BoundaryValues:
        steady = all(field.steady for _, field in self._fields)
        if self._latest is not None and (steady or self._latest[0] == time):
            return self._latest[1]
        cells, basis = self.space.cells, self.space.basis
        velocity, load = np.zeros((2, cells.facet_halo.size, basis.block))
        moving: dict[Boundary, Array] = {}
        for boundary, field in self._fields:
            surface = boundary.surface
            values = surface.sample(field, time)
            if isinstance(boundary.condition, Pressure):
                moments = surface.expand(values[0], basis.normal_moments)
                load[surface.facets, : basis.normal_moments] = -surface.outward[:, None] * moments
            elif isinstance(boundary.condition, FlowRate):
                extremes = [values.max(initial=-np.inf), -values.min(initial=np.inf)]
                if total(cells.comm, extremes, MPI.MAX).sum() > 0:
                    raise InputError(f"The {field.name} is a flow rate: leave x, y and z out.")
                moving[boundary] = values * self._profiles[boundary.name]
            else:
                moving[boundary] = values
        correction = self._balance(moving) if moving and self.space.forest.closed.any() else 0.0
        for boundary, values in moving.items():
            velocity[boundary.surface.facets] = boundary.surface.blocks(values)
        expansions = {b.name: b.surface.expand(values) for b, values in moving.items()}
        halo = cells.facet_halo
        result = BoundaryValues(halo.sum(velocity), halo.sum(load), expansions, correction)
        self._latest = time, result
        return result

    def _balance(self, moving: dict[Boundary, Array]) -> float:
        """Scale the fluxes of each closed component, in place, so that they sum to zero."""
        forest, dim = self.space.forest, self.space.cells.dim
        outflow, sums = {}, []  # sums: (boundaries, components, measures)
        for boundary, values in moving.items():
            surface = boundary.surface
            outflow[boundary] = np.sum(values * surface.normal, axis=0)
            expansion = surface.expand(outflow[boundary] * surface.stretch)
            corners = legendre(surface.degree, np.eye(dim)[:, 1:])[0].mean(axis=1)
            flux, uncertain = expansion[:, 0], abs(expansion @ corners - expansion[:, 0])
            gross = surface.integrals(abs(outflow[boundary]))
            speed = surface.integrals(np.linalg.norm(values, axis=0))
            measures = np.column_stack([flux, gross, uncertain, speed])
            sums.append(forest.by_component(measures, surface.members))
        net, gross, uncertain, speed = np.sum(sums, axis=0).T * forest.closed
        allowed = ALWAYS_CORRECTED * gross + np.minimum(uncertain, AT_MOST_CORRECTED * speed)
        for component in np.flatnonzero(abs(net) > allowed + 1e-12 * speed):
            fluxes = {b.name: s[component, 0] for b, s in zip(moving, sums, strict=True)}
            listed = ", ".join(f"'{b.name}' {fluxes.get(b.name, 0):.6g}" for b in self.boundaries)
            raise InputError(
                f"The velocities on a closed part of the domain do not balance: the net flux out "
                f"is {net[component]:.6g} ({listed}). Make the fluxes sum to zero, or give an "
                "outlet the type `pressure`."
            )
        share = np.divide(net, gross, out=np.zeros_like(net), where=gross > 0)
        for boundary, values in moving.items():
            surface = boundary.surface
            excess = share[forest.component[surface.members], None] * abs(outflow[boundary])
            values -= excess * surface.normal
        correction = float(abs(net).sum())
        if not self._warned and correction > 1e-10 * speed.sum():
            self._warned = True
            log.warning(
                f"The boundary velocities had a net flux of {correction:.3g}. To balance them, "
                f"their normal parts were changed by {100 * abs(share).max():.2g} %."
            )
        return correction
