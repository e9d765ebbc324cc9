"""A viscosity that depends on the shear rate: Newton's method on the viscous term N.

With K the derivative of N at the last flow u, the next flow solves the model's equations with K as
their viscous term, and K u - N(u) added to the load. K is symmetric and positive, so the solvers of
Stokes flow serve. It is kept for as long as the steps shrink fast, from one time step to the next.

Two things make the method converge from rest:

- Continuation. The law sees sqrt(rate^2 + floor^2). The floor begins near the mean shear rate,
  where the fluid is almost Newtonian, and falls with the steps to `LEAST_FLOOR` of it.
- Where a thinning fluid's last step overshot, so that its strain is more than the stress of that
  step bears out, the law's slope is weakened in K. This is a scalar form of the stress-velocity
  Newton method. The weakening vanishes with the steps.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.shear_dependent import ShearDependent, Tangent
from streamhhj.discretisation.viscosity import Viscosity
from streamhhj.errors import ConvergenceError
from streamhhj.model import Model, State
from streamhhj.parallel import total
from streamhhj.progress import log

LEAST_FLOOR = 1e-6  # of the root mean square of the shear rate
FLOOR_OVER_CHANGE = 0.1
MOST_STEPS = 200
SMALL_CHANGE, FAST = 1e-2, 0.1  # K is kept after a step this small, and this share of the last
LINEAR_OVER_CHANGE = 1e-3  # a linear solve's tolerance, over the last step's change
RIGID = 1e-4  # of the speed over the diameter: the least shear rate that counts as the flow's
AT_REST = 1e-11  # of the pressure: a smaller viscous stress is round-off

# Solves a model for a (cells, load size) load, from the state before if there is one.
type Solve = Callable[[Model, Array, State | None], State]


@dataclass(frozen=True)
class _Iterate:
    """A flow, and the law at its shear rates. Arrays but the unknowns are (cells, points)."""

    unknowns: Array
    rates: Array
    floor: float
    viscosity: Viscosity
    exponents: Array  # those that K takes

    @property
    def floored(self) -> Array:
        return np.hypot(self.rates, self.floor)


class Rheology:
    """Solves a `model` whose viscous term is `term`. All methods are collective.

    Attributes:
        model: That of the last state.
        correction: What was added to its load: (cells, load size).
    """

    def __init__(self, model: Model, term: ShearDependent, tolerance: float) -> None:
        assert model.material is not None
        self.model, self._term, self._tolerance = model, term, tolerance
        self._linear_tolerance, self._weights = model.tolerance, model.material.weights
        self.correction = np.zeros((model.cells.count, model.basis.load_size))
        self._tangent: Tangent | None = None

    def solve(self, solve: Solve, load: Array, time: float, start: State | None = None) -> State:
        """The flow for a load, from the unknowns and facets of `start`, or else from rest."""
        change, steps, iterations = (0.0, 0, 0)
        if start is None or not self._rate_scale(start.unknowns, None):
            start = solve(self._with_tolerance(1.0), load, start)
            change, steps, iterations = 1.0, 1, start.report.iterations
            if self._is_at_rest(start):
                return solve(self._with_tolerance(0.0), load, start)
        state, is_slow = start, self._tangent is None
        now = self._iterate(state.unknowns, change, time)
        while steps < MOST_STEPS:
            self._linearise(now, anew=is_slow)
            state = solve(self._with_tolerance(change), load + self.correction, state)
            steps += state.report.newton_steps or 1
            iterations += state.report.iterations

            step_rates = self._term.shear_rates(state.unknowns - now.unknowns)
            last_change, scale = change, self._rate_scale(state.unknowns, None)
            change = self._mean_size(step_rates) / scale if scale else 0.0
            if not self.model.in_time:
                log.info(f"  viscosity, step {steps}: the strain rate changed by {change:.1e}")
            was_final = self._floor_share(last_change) == LEAST_FLOOR
            if was_final and change <= self._tolerance:
                residual = max(change, state.report.residual)
                report = dataclasses.replace(
                    state.report, iterations=iterations, residual=residual, newton_steps=steps
                )
                return dataclasses.replace(state, report=report)
            is_slow = change > SMALL_CHANGE or 0 < FAST * last_change < change
            now = self._weakened(self._iterate(state.unknowns, change, time), now, step_rates)
        raise ConvergenceError(
            f"Newton's method did not find the viscosity in {MOST_STEPS} steps: the strain rate "
            f"still changes by {change:.1e}. The stress, viscosity times shear_rate, must rise "
            "with the shear rate. If it does, bound the viscosity more tightly."
        )

    def adopt(self, unknowns: Array, time: float) -> None:
        """Make `model` and `correction` those of a flow that was not found here."""
        self._linearise(self._iterate(unknowns, 0.0, time), anew=True)

    def _iterate(self, unknowns: Array, change: float, time: float) -> _Iterate:
        """Evaluate the law, with the floor that suits a step of that relative `change`."""
        rates = self._term.shear_rates(unknowns)
        floor = self._floor_share(change) * self._rate_scale(unknowns, rates) or 1.0
        floored = np.hypot(rates, floor)
        viscosity = self._term.viscosity(floored, time)
        return _Iterate(unknowns, rates, floor, viscosity, self._term.exponents(floored, time))

    def _weakened(self, new: _Iterate, old: _Iterate, step_rates: Array) -> _Iterate:
        """`new`, with each falling slope times the share of its stress that K predicted."""
        product = (new.rates**2 + old.rates**2 - step_rates**2) / 2  # 2 E_new : E_old
        along_old = (product - old.rates**2) / old.floored**2
        predicted = old.viscosity.values * (new.rates**2 + old.exponents * along_old * product)
        actual = new.viscosity.values * new.rates**2
        shares = np.divide(predicted, actual, out=np.ones_like(actual), where=actual > 0)
        weakened = new.exponents * shares.clip(0, 1)
        return dataclasses.replace(new, exponents=np.maximum(weakened, new.exponents))

    def _linearise(self, at: _Iterate, anew: bool) -> None:
        """Set `model` and `correction` for a step from this flow; if `anew`, with its own K."""
        model, term = self.model, self._term
        system = model.system
        if anew or self._tangent is None:
            relative = at.viscosity.values / model.viscosity
            blocks = term.derivative(at.unknowns, relative, at.exponents, at.floored, at.floor)
            self._tangent = Tangent(term.strains, at.viscosity, model.viscosity, blocks)
            system = system.with_viscous(self._tangent)
        self.model = dataclasses.replace(model, system=system, material=at.viscosity)
        self.correction = self._tangent.load(at.unknowns) - term.load(at.unknowns, at.viscosity)

    def _with_tolerance(self, change: float) -> Model:
        """The model, with the tolerance that is enough after a step of that relative change."""
        tolerance = max(self._linear_tolerance, LINEAR_OVER_CHANGE * min(change, 1))
        return dataclasses.replace(self.model, tolerance=tolerance)

    def _floor_share(self, change: float) -> float:
        return max(FLOOR_OVER_CHANGE * min(change, 1), LEAST_FLOOR)

    def _rate_scale(self, unknowns: Array, rates: Array | None) -> float:
        """The root mean square of the shear rate, or more if the flow is all but rigid."""
        cells, basis = self.model.cells, self.model.basis
        rates = self._term.shear_rates(unknowns) if rates is None else rates
        speeds = np.linalg.norm(unknowns[:, basis.normal], axis=2) / cells.side_areas
        least = RIGID * speeds.max(axis=1, keepdims=True) / cells.diameter
        return self._mean_size(np.hypot(rates, least))

    def _mean_size(self, values: Array) -> float:
        """The root mean square over the mesh of (cells, points) values."""
        cells = self.model.cells
        sums = np.array([cells.volumes @ (values**2 @ self._weights), cells.volumes.sum()])
        square, volume = total(cells.comm, sums)
        return float(np.sqrt(square / volume))

    def _is_at_rest(self, state: State) -> bool:
        """Whether a pressure bears the whole load, so that the viscosity does not matter."""
        model, cells = self.model, self.model.cells
        assert model.material is not None
        flux_loads = state.load[:, model.basis.normal[:, 0]]
        pushes = cells.facet_halo.accumulate(cells.facets, flux_loads) + state.boundary.load[:, 0]
        pressure, _ = model.space.forest.integrate(pushes)
        pressures = np.repeat(pressure[:, None], len(self._weights), axis=1)
        stress = model.material.mean * self._rate_scale(state.unknowns, None)
        return stress <= AT_REST * self._mean_size(pressures)
