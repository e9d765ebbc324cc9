"""Catching a time step that explicit convection cannot bear.

Each cell has a limit: Courant's, or the viscous one, which does not depend on the cell's size,
whichever is larger. That estimate is cautious, as one small cell does not make a flow unstable. So
a run stops only if it is past the estimate and an oscillation from step to step is seen to grow.
"""

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array
from streamhhj.errors import ConvergenceError
from streamhhj.model import Model
from streamhhj.parallel import total
from streamhhj.progress import log

ROUGH_STEPS = 3  # in a row, before an oscillation can count as growing
GROWTH = 3.0
NEGLIGIBLE = 1e-3  # an oscillation's amplitude over the flow's speed
FAR_PAST = 5  # a step over the estimated limit


class Watchdog:
    """Follows a run with one time `step`. Its methods are collective.

    They take velocities as (cells, size) unknowns.
    """

    def __init__(self, model: Model, step: float) -> None:
        self.model, self.step = model, step
        cells = model.cells
        steepness = np.linalg.norm(cells.barycentric_gradients(), axis=2)
        self._areas = cells.dim * cells.volumes[:, None] * steepness  # (cells, sides)
        self._amplitudes: list[float] = []  # of the rough steps since the last smooth one
        self._limit = np.inf
        self._warned = False

    def stable_step(self, unknowns: Array) -> float:
        """The cautious estimate of the longest step for this flow."""
        model, cells, basis = self.model, self.model.cells, self.model.basis
        fluxes = np.linalg.norm(unknowns[:, basis.normal], axis=2)  # (cells, sides)
        # The facet velocity, in edges per time, shows a moving wall before the fluid follows it.
        along = np.linalg.norm(unknowns[:, basis.tangential], axis=3).max(axis=2)
        along /= cells.length**cells.dim

        turnover_across = fluxes.sum(axis=1) / (2 * cells.volumes)
        turnover_along = cells.dim * along.max(axis=1)
        # The constant of the inverse trace inequality for the velocity's degree.
        trace_constant = basis.degree * (basis.degree + cells.dim - 1) / cells.dim
        courant_rates = trace_constant * np.maximum(turnover_across, turnover_along)

        edges = (self._areas * (cells.dim - 1)) ** (1 / (cells.dim - 1))
        speeds = np.maximum(fluxes / self._areas, along * edges).max(axis=1)
        viscous_rates = model.convected_density * speeds**2 / model.cell_viscosities

        rates = np.minimum(courant_rates, viscous_rates)
        fastest = float(total(cells.comm, rates.max(initial=0), MPI.MAX))
        return 1 / fastest if fastest else np.inf

    def check(self, new: Array, now: Array, before: Array, time: float) -> None:
        """Judge the step from `now` to `new`, which ends at `time`."""
        size, change, wiggle = self._differences(new, now, before)
        # An unstable flow says nothing about the limit, so keep that of the last smooth one.
        if not self._amplitudes or self.step <= self._limit:
            self._limit = self.stable_step(now)
        is_past, is_far_past = self.step > self._limit, self.step > FAR_PAST * self._limit

        is_rough = size > 0 and wiggle > max(change / 2, NEGLIGIBLE * size)
        self._amplitudes = [*self._amplitudes, wiggle] if is_rough else []
        stays_rough = len(self._amplitudes) >= ROUGH_STEPS
        grows = stays_rough and wiggle > GROWTH * min(self._amplitudes)
        leaps = is_rough and change > GROWTH * size
        if (grows and is_past) or (leaps and is_far_past):
            raise ConvergenceError(
                f"The time step {self.step:.6g} is past the stability limit of the convection, at "
                f"t = {time:.6g}. A step of {self._limit:.2g} would do for the flow as it was then."
            )
        if is_far_past and not self._warned:
            self._warned = True
            log.warning(
                f"At t = {time:.6g} the time step is far above {self._limit:.2g}, which would be "
                "safe. The run may turn unstable."
            )

    def _differences(self, new: Array, now: Array, before: Array) -> Array:
        """The largest normal speed now, and its largest first and second differences in time."""
        normal, areas = self.model.basis.normal, self._areas[:, :, None]
        new, now, before = (unknowns[:, normal] / areas for unknowns in (new, now, before))
        differences = now, new - now, new - 2 * now + before
        largest = [abs(values).max(initial=0) for values in differences]
        return total(self.model.cells.comm, largest, MPI.MAX)
