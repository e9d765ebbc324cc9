"""The boundary conditions' values at one time, as unknowns and loads of the facets."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.balance import balance
from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.boundaries import Boundary
from streamhhj.discretisation.profile import Profiles
from streamhhj.discretisation.space import StreamSpace
from streamhhj.errors import InputError
from streamhhj.parallel import total
from streamhhj.problem.conditions import FlowRate, Pressure, Traction, Velocity
from streamhhj.problem.data import Field
from streamhhj.progress import log


@dataclass(frozen=True)
class BoundaryValues:
    """The data at one time. A boundary is *moving* if it prescribes a velocity or a flow rate."""

    velocity: Array  # a facet vector, zero where nothing is prescribed
    load: Array  # a facet vector: the work of the openings' pressures and tractions
    expansions: dict[str, Array]  # by moving boundary, its velocity (dim, facets, polynomials)
    correction: float  # the net flux that was taken out of closed components
    moving_slots: Indices  # of all moving boundaries, sorted
    moving_expansion: Array  # the expansions, joined in that order

    def expansion_on(self, slots: Indices) -> tuple[Indices, Array]:
        """The indices of the given slots that move, and their expansion (dim, those, ...)."""
        places = np.searchsorted(self.moving_slots, slots)
        rows = np.flatnonzero(places < len(self.moving_slots))
        rows = rows[self.moving_slots[places[rows]] == slots[rows]]
        return rows, self.moving_expansion[:, places[rows]]


class BoundaryData:
    """Evaluates the values of a problem's boundaries. Making it, and `at`, are collective."""

    def __init__(self, space: StreamSpace, boundaries: list[Boundary]) -> None:
        self.space, self.boundaries = space, boundaries
        self._fields: dict[Boundary, Field] = {}
        for boundary in boundaries:
            condition = boundary.condition
            if isinstance(condition, Velocity | Pressure | FlowRate | Traction):
                self._fields[boundary] = Field(
                    f"value of boundary '{boundary.name}'",
                    condition.value,
                    space.cells.dim if isinstance(condition, Velocity | Traction) else 1,
                    space.cells.mesh,
                    uniform=isinstance(condition, FlowRate),
                )
        self._unit_inflows = self._find_profiles()
        self._samples: dict[Boundary, Array] = {}  # (components, facets, points)
        self._latest: BoundaryValues | None = None  # made from those samples
        self._warned = False

    def at(self, time: float) -> BoundaryValues:
        """The values at this time, with the user's objects as they are now.

        Data that are not steady are evaluated on every call, even for the same time, since the
        program may have changed them. The rest is done again only if they have changed.
        """
        samples = dict(self._samples)
        changed = False
        for boundary, field in self._fields.items():
            if boundary not in samples:
                samples[boundary] = self._sample(boundary, time)
            elif not field.steady:
                samples[boundary] = self._sample(boundary, time)
                changed |= not np.array_equal(samples[boundary], self._samples[boundary])
        if self._latest is None or self.space.comm.allreduce(changed, op=MPI.LOR):
            self._latest = self._values(samples)
            self._samples = samples
        return self._latest

    def _find_profiles(self) -> dict[Boundary, Array]:
        """For each boundary with a flow rate, the velocity (dim, facets, points) of a unit rate."""
        inlets = [b for b in self._fields if isinstance(b.condition, FlowRate)]
        if not inlets:
            return {}
        moving = [
            boundary
            for boundary, field in self._fields.items()
            if isinstance(boundary.condition, Velocity | FlowRate) and not field.is_zero
        ]
        profiles = Profiles(self.space, moving)
        return {inlet: profiles.unit_inflow(inlet) for inlet in inlets}

    def _sample(self, boundary: Boundary, time: float) -> Array:
        """A boundary's value at its points, (components, facets, points), in a new array."""
        field = self._fields[boundary]
        values = np.array(boundary.surface.sample(field, time))
        if isinstance(boundary.condition, FlowRate):
            greatest = total(self.space.comm, values.max(initial=-np.inf), MPI.MAX)
            least = total(self.space.comm, values.min(initial=np.inf), MPI.MIN)
            if greatest > least:
                raise InputError(f"The {field.name} is a flow rate: leave x, y and z out.")
        return values

    def _values(self, samples: dict[Boundary, Array]) -> BoundaryValues:
        """The unknowns and loads, from each boundary's value at its points."""
        basis, halo = self.space.basis, self.space.cells.facet_halo
        load = np.zeros((halo.size, basis.block))
        velocities: dict[Boundary, Array] = {}
        for boundary, values in samples.items():
            surface = boundary.surface
            if isinstance(boundary.condition, Pressure):
                moments = surface.expand(values[0], basis.normal_moments)
                load[surface.facets, : basis.normal_moments] = -surface.outward[:, None] * moments
            elif isinstance(boundary.condition, Traction):
                load[surface.facets] = surface.work(values)
            elif isinstance(boundary.condition, FlowRate):
                velocities[boundary] = values * self._unit_inflows[boundary]
            else:
                velocities[boundary] = values
        velocities, correction = self._balanced(velocities)

        blocks = np.zeros((halo.size, basis.block))
        expansions = {}
        for boundary, values in velocities.items():
            blocks[boundary.surface.facets] = boundary.surface.blocks(values)
            expansions[boundary.name] = boundary.surface.expand(values)
        slots, joined = np.zeros(0, dtype=np.intp), np.zeros((basis.dim, 0, 0))
        if velocities:
            slots = np.concatenate([boundary.slots for boundary in velocities])
            joined = np.concatenate(list(expansions.values()), axis=1)
        order = np.argsort(slots)
        return BoundaryValues(
            velocity=halo.sum(blocks),
            load=halo.sum(load),
            expansions=expansions,
            correction=correction,
            moving_slots=slots[order],
            moving_expansion=joined[:, order],
        )

    def _balanced(self, velocities: dict[Boundary, Array]) -> tuple[dict[Boundary, Array], float]:
        """The velocities with no net flux into a closed component, and the flux that they had."""
        forest = self.space.forest
        if not velocities or not forest.closed.any():
            return velocities, 0.0
        balanced = balance(forest, velocities)
        if balanced.beyond_round_off and not self._warned:
            self._warned = True
            log.warning(
                f"The boundary velocities had a net flux of {balanced.correction:.3g}. To balance "
                f"them, their normal parts were changed by {100 * balanced.largest_share:.2g} %."
            )
        return balanced.velocities, balanced.correction
