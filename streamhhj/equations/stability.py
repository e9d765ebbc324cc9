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

ROUGH_STEPS, GROWTH, NEGLIGIBLE = 3, 3.0, 1e-3
FAR_PAST = 5


class Watchdog:
    def __init__(self, model: Model, step: float) -> None:
        self.model, self.step = model, step
        cells = model.cells
        steepness = np.linalg.norm(cells.barycentric_gradients(), axis=2)
        self._areas = cells.dim * cells.volumes[:, None] * steepness  # (cells, sides)
        self._amplitudes: list[float] = []
        self._limit, self._warned = np.inf, False

    def stable_step(self, unknowns: Array) -> float:
        model, cells, basis = self.model, self.model.cells, self.model.basis
        fluxes = np.linalg.norm(unknowns[:, basis.normal], axis=2)
        # The facet velocity, in edges per time, shows a moving wall before the fluid follows it.
        along = np.linalg.norm(unknowns[:, basis.tangential], axis=3).max(axis=2)
        along /= cells.length**cells.dim
        edges = (self._areas * (cells.dim - 1)) ** (1 / (cells.dim - 1))
        speed = np.maximum(fluxes / self._areas, along * edges).max(axis=1)
        turnover = np.maximum(
            fluxes.sum(axis=1) / (2 * cells.volumes), cells.dim * along.max(axis=1)
        )
        # The constant of the inverse trace inequality for the velocity's degree.
        courant = turnover * basis.degree * (basis.degree + cells.dim - 1) / cells.dim
        viscous = model.convected_density * speed**2 / model.viscosity
        rate = float(total(cells.comm, np.minimum(courant, viscous).max(initial=0), MPI.MAX))
        return 1 / rate if rate else np.inf

    def check(self, new: Array, now: Array, before: Array, time: float) -> None:
        """Judge the step from `now` to `new`."""
        normal, comm = self.model.basis.normal, self.model.cells.comm
        u = [unknowns[:, normal] / self._areas[:, :, None] for unknowns in (new, now, before)]
        measures = [abs(v).max(initial=0) for v in (u[1], u[0] - u[1], u[0] - 2 * u[1] + u[2])]
        size, change, wiggle = total(comm, measures, MPI.MAX)
        # An unstable flow says nothing about the limit, so keep that of the last smooth one.
        if not self._amplitudes or self.step <= self._limit:
            self._limit = self.stable_step(now)
        is_rough = size > 0 and wiggle > max(change / 2, NEGLIGIBLE * size)
        self._amplitudes = [*self._amplitudes, wiggle] if is_rough else []
        grows = len(self._amplitudes) >= ROUGH_STEPS and wiggle > GROWTH * min(self._amplitudes)
        leaps = is_rough and change > GROWTH * size
        if (grows and self.step > self._limit) or (leaps and self.step > FAR_PAST * self._limit):
            raise ConvergenceError(
                f"The time step {self.step:.6g} is past the stability limit of the convection, at "
                f"t = {time:.6g}. A step of {self._limit:.2g} would do for the flow as it was then."
            )
        if self.step > FAR_PAST * self._limit and not self._warned:
            self._warned = True
            log.warning(
                f"At t = {time:.6g} the time step is far above {self._limit:.2g}, which would be "
                "safe. The run may turn unstable."
            )
