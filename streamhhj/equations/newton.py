"""Steady nonlinear flow: Newton's method, with continuation in the Reynolds number.

The flow u solves A (u - u0) + N(u, s) = 0 within the divergence-free space, where u0 is the Stokes
flow and N holds the nonlinear terms. Their share s rises to one in stages, which are cut when
Newton's steps do not shrink.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.boundary_data import BoundaryValues
from streamhhj.discretisation.convection import Convection, SteadyConvection
from streamhhj.discretisation.nonlinear import NonlinearTerm
from streamhhj.equations.initial import check_initial, starting_flow
from streamhhj.equations.newton_iteration import Constraint, NewtonIteration
from streamhhj.errors import ConvergenceError
from streamhhj.flow import Flow
from streamhhj.model import Model, State
from streamhhj.progress import log
from streamhhj.solution.fields import CellFields

SMALLEST_STAGE = 1e-4
MOST_STAGES = 60
STAGE_TOLERANCE = 2e-2  # for a flow that only starts the next stage
TRIES_FROM_INITIAL = 3  # stages that may fail before an earlier flow is given up


def solve_steady(
    model: Model,
    load: Array,
    boundary: BoundaryValues,
    initial: CellFields | None,
    terms: Sequence[NonlinearTerm] = (),
    constraint: Constraint | None = None,
) -> State:
    """The flow for a (cells, load size) load, with the model's convection and further `terms`.

    Newton's method starts from the flow `initial`, on any mesh of the same domain, or else from the
    Stokes flow. Collective.
    """
    if initial is not None:
        check_initial(model, initial)
    if model.convected_density:
        convection = Convection(model.space, model.boundaries)
        terms = [SteadyConvection(convection, model.convected_density, boundary), *terms]
    stokes = model.solve(load, boundary)
    newton = NewtonIteration(model, stokes, terms, constraint)
    try:
        state = newton.state(_find_flow(newton, initial), share=1.0)
    finally:
        newton.destroy()
    if model.system.softening is None:
        return state
    # The softened cells still bear the Stokes flow's stress.
    nonlinear_load = state.load - stokes.load
    settled = model.solve(load + nonlinear_load, state.boundary, state.facets)
    return dataclasses.replace(settled, report=state.report)


def _find_flow(newton: NewtonIteration, initial: CellFields | None) -> Array:
    """The steady flow's (cells, size) unknowns."""
    if initial is not None:
        start, share = starting_flow(newton.model, newton.stokes.boundary, initial)
        log.info("Starting from the initial flow")
        if share < 0.9:
            found, reached = _continue(newton, start, share, TRIES_FROM_INITIAL)
        else:
            found, reached = _continue(newton, start, 0.0, tries=1)
        if reached == 1:
            return found
        if found is not start or newton.is_defeated:
            raise _failure(newton, found, reached)
        log.warning("Newton's method does not converge from `initial`, and starts from rest.")
    found, reached = _continue(newton, newton.stokes.unknowns, 0.0, MOST_STAGES)
    if reached < 1:
        raise _failure(newton, found, reached)
    return found


def _continue(
    newton: NewtonIteration, unknowns: Array, reached: float, tries: int
) -> tuple[Array, float]:
    """Raise the share from that which `unknowns` have `reached`: the last flow, and its share.

    It gives up if none of the first `tries` stages converges.
    """
    model, start, what = newton.model, unknowns, _continued(newton.model)
    slope, stage, was_cut = np.zeros_like(unknowns), 1.0, False
    for number in range(1, MOST_STAGES + 1):
        share = min(reached + stage, 1.0)
        log.info(f"Stage {number}: Newton's method at {100 * share:.3g} % of the {what}")
        tolerance = model.tolerance if share == 1 else STAGE_TOLERANCE
        before = newton.steps
        found = newton.solve(unknowns + (share - reached) * slope, share, tolerance)
        if found is None:
            stage, was_cut = (share - reached) / 3, True
            never_converged = unknowns is start and number >= tries
            is_stuck = stage < SMALLEST_STAGE * max(reached, 1e-2)
            if never_converged or is_stuck or newton.is_defeated:
                break
            continue
        if share == 1:
            return found, 1.0
        growth = 2.5 if newton.steps - before <= 4 and not was_cut else 1.5
        stage, was_cut = growth * (share - reached), False
        if unknowns is not start:
            slope = (found - unknowns) / (share - reached)
        unknowns, reached = found, share
    return unknowns, reached


def _continued(model: Model) -> str:
    """What the share is of, in the user's words."""
    return "Reynolds number" if model.convected_density else "nonlinear terms"


def _failure(newton: NewtonIteration, unknowns: Array, reached: float) -> ConvergenceError:
    """The error for a continuation whose last flow is `unknowns`, at the share `reached`."""
    model = newton.model
    limit = f"{100 * reached:.3g} % of the {_continued(model)}"
    if model.convected_density and reached:
        last = Flow(model, newton.state(unknowns, reached))
        number = last.reynolds(reached * model.convected_density)["number"]
        limit += (
            f". The last that converged is {number:.4g}, by the mean speed and the hydraulic "
            "diameter"
        )
    if newton.is_defeated:
        return ConvergenceError(
            f"The iterative solver did not converge in Newton's steps beyond {limit}. There may be "
            "no stable steady flow: solve in time. Or refine the mesh where the flow is fast, use "
            'the solver "direct", and check any PETSc options.'
        )
    return ConvergenceError(
        f"Newton's method found no steady flow beyond {limit}. There may be none: solve in time, "
        "or refine the mesh."
    )
