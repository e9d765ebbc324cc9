"""What is done when thin cells defeat a solver: go on with the direct one, or name the cell."""

import numpy as np

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.softening import THIN
from streamhhj.discretisation.space import StreamSpace
from streamhhj.errors import ConvergenceError, InputError
from streamhhj.parallel import total
from streamhhj.progress import log
from streamhhj.solver import capacity
from streamhhj.solver.linear import THIN_PRESSURE, Report

MOST_ROUND_OFF = 1e-4  # of the thin cells' energy, beside the flow's; the bound is pessimistic


def refusal(cells: Cells, reason: str) -> InputError:
    """The error that blames the thinnest cell. Collective."""
    ratio, place = cells.largest(cells.aspect_ratios)
    return InputError(
        f"The cell at {place} is {ratio:.2g} times as long as it is thick, and too thin to solve "
        f"on: {reason}. Make the cells there thicker, or shorter."
    )


def allow_direct_solver(space: StreamSpace, error: ConvergenceError, failed: str) -> None:
    """Return if the direct solver should follow the solver `failed`, and else raise. Collective."""
    cells = space.cells
    if cells.largest_aspect_ratio <= THIN:
        raise error
    reason = str(error).partition(". ")[0]
    reason = reason[0].lower() + reason[1:]
    if failed == "direct":
        raise refusal(cells, reason) from error
    try:
        capacity.check(cells.comm, "direct", cells.dim, space.basis.degree, cells.global_count)
    except InputError:
        raise refusal(cells, f"{reason}, and the direct one would not fit") from error
    ratio, place = cells.largest(cells.aspect_ratios)
    log.warning(
        f"The direct solver takes over, because {reason}. The cause may be the cell at {place}, "
        f"which is {ratio:.2g} times as long as it is thick."
    )


def check_round_off(matrices: CellMatrices, facets: Array) -> None:
    """Refuse a solution whose energy the round-off in the thin cells' matrices spoils. Collective.

    `facets` is the solution's facet vector. A uniform flow counts as having the energy of one that
    varies over the domain's diameter.
    """
    cells = matrices.cells
    if cells.largest_aspect_ratio <= THIN:
        return
    owned = cells.facet_halo.owned
    thin = cells.facet_halo.accumulate(cells.facets[cells.aspect_ratios > THIN])[:owned] > 0
    cancelled = np.sum((matrices.diagonal * facets**2)[:owned][thin])
    energy = np.vdot(facets[:owned], matrices.multiply(facets)[:owned])
    speeds = abs(facets[cells.facets, 0]) / cells.side_areas
    uniform = cells.length**cells.dim * cells.volumes @ speeds.max(axis=1) ** 2 / cells.diameter**2
    cancelled, energy, uniform = total(cells.comm, [cancelled, energy, uniform])
    if not np.finfo(float).eps * cancelled <= MOST_ROUND_OFF * (abs(energy) + uniform):
        raise refusal(cells, "round-off would spoil the result")


def warn_of_pressure(cells: Cells, report: Report) -> bool:
    """Warn if the residual is too large for the thin cells' pressure, and say whether it is."""
    ratio = cells.largest_aspect_ratio
    # The direct solver refines beyond what the residual shows, unless it has stalled.
    most = 1e-8 if report.name == "direct" else 10 * THIN_PRESSURE / ratio**1.5
    if ratio <= THIN or report.residual <= most:
        return False
    _, place = cells.largest(cells.aspect_ratios)
    remedy = 'Use the solver "direct", or make' if report.name == "iterative" else "Make"
    log.warning(
        f"Round-off may spoil the pressure and the stress inside the thinnest cells, such as that "
        f"at {place}, which is {ratio:.2g} times as long as it is thick. {remedy} them thicker."
    )
    return True
