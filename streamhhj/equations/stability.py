"""Catching a time step that explicit convection cannot bear.

Each cell has a limit: Courant's, or the viscous one, which does not depend on the cell's size,
whichever is larger. That estimate is cautious, as one small cell does not make a flow unstable. So
a run stops only if it is past the estimate and an oscillation from step to step is seen to grow.
"""

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array
from streamhhj.equations.model import Model
from streamhhj.errors import ConvergenceError
from streamhhj.parallel import total
from streamhhj.progress import log

COURANT, VISCOUS = 1.0, 1.0
ROUGH_STEPS, GROWTH, NEGLIGIBLE = 3, 3.0, 1e-3
WARNING_FACTOR = 5


class Watchdog:
    def __init__(self, model: Model, step: float) -> None:
        self.model, self.step = model, step
        cells = model.cells
        self._areas = (
            cells.dim
            * cells.volumes[:, None]
            * np.linalg.norm(cells.barycentric_gradients(), axis=2)
        )
        self._amplitudes: list[float] = []
        self._limit, self._warned = np.inf, False

    def stable_step(self, unknowns: Array) -> float:
        model, basis = self.model, self.model.basis
        fluxes = np.linalg.norm(unknowns[:, basis.normal], axis=2)  # (cells, sides)
        trace = basis.degree * (basis.degree + basis.dim - 1) / basis.dim
        with np.errstate(divide="ignore", over="ignore"):
            courant = COURANT * model.cells.volumes / (trace * fluxes.sum(axis=1) / 2)
            speed = (fluxes / self._areas).max(axis=1)
            viscous = VISCOUS * model.viscosity / (model.convected_density * speed**2)
        return float(
            total(model.cells.comm, np.maximum(courant, viscous).min(initial=np.inf), MPI.MIN)
        )

    def check(self, new: Array, now: Array, before: Array, time: float) -> None:
        """Judge the step from `now` to `new`."""
        normal, comm = self.model.basis.normal, self.model.cells.comm
        speeds = [u[:, normal] / self._areas[:, :, None] for u in (new, now, before)]
        differences = speeds[1], speeds[0] - speeds[1], speeds[0] - 2 * speeds[1] + speeds[2]
        size, change, wiggle = total(comm, [abs(d).max(initial=0) for d in differences], MPI.MAX)
        if not self._amplitudes:
            self._limit = self.stable_step(now)
        if wiggle < max(change / 2, NEGLIGIBLE * size) or size == 0:
            self._amplitudes = []
            if self.step > WARNING_FACTOR * self._limit and not self._warned:
                self._warned = True
                log.warning(
                    f"At t = {time:.6g} the time step is far above {self._limit:.2g}, which would "
                    "be safe. The run may turn unstable."
                )
            return
        self._amplitudes.append(wiggle)
        grown = len(self._amplitudes) >= ROUGH_STEPS and wiggle > GROWTH * min(self._amplitudes)
        if grown and self.step > self._limit:
            raise ConvergenceError(
                f"The time step {self.step:.6g} is past the stability limit of the convection, at "
                f"t = {time:.6g}. A step of {self._limit:.2g} would do for the flow as it was then."
            )
