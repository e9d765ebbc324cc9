"""Adaptive refinement: solve, estimate, mark and refine, until the estimate meets a tolerance.

The marked cells are the fewest that hold a share of the squared estimate (Doerfler's rule).

Where the given velocity jumps, grad u has no finite norm, and each finer cell has the error of the
one before. Such a cell is refined until it is small. From then on it is *excused*, with all its
children: they are neither counted nor marked.
"""

import dataclasses
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.errors import InputError
from streamhhj.flow import Flow
from streamhhj.mesh import Domain, entities
from streamhhj.mesh.bisection import Bisection
from streamhhj.parallel import total
from streamhhj.problem.conditions import BoundaryCondition
from streamhhj.problem.regions import Region
from streamhhj.problem.settings import positive
from streamhhj.progress import log
from streamhhj.solver import capacity

MAX_CELLS = 200_000
MARKED_SHARE = 0.5  # of the squared estimate
LEAST_SHARE = 0.03  # if even that gives too many cells, the run ends
LARGEST_EXCUSED = 1 / 16  # of the mesh's diameter
SMALLEST_CELL = 1e-11  # of its coordinates
LEAST_TOLERANCE = 1e-9

type Conditions = Mapping[Any, BoundaryCondition]
# Solves on a domain, with these conditions and regions, from the last round's flow.
type Solve = Callable[[Domain, Conditions, Mapping[Any, Region], Flow], Flow]

_REASONS = {
    "max_cells": "a finer mesh would have more than max_cells = {max_cells:,} cells. Raise that",
    "memory": "a finer mesh would not fit in the memory. Use more nodes",
    "round-off": "the cells that matter are as small as their coordinates allow. Move the origin",
}


def check_goal(tolerance: Any, max_cells: Any) -> None:
    """Refuse wrong arguments of `refine_until` before any work is done."""
    if not LEAST_TOLERANCE <= positive("tolerance", tolerance) < 1:
        raise InputError(f"The tolerance is {tolerance}. Give one from {LEAST_TOLERANCE} to 1.")
    if isinstance(max_cells, bool) or not isinstance(max_cells, Integral) or max_cells < 1:
        raise InputError(f"max_cells is {max_cells!r}. Give a whole number, 1 or more.")


def refine_until(
    flow: Flow,
    conditions: Conditions,
    regions: Mapping[Any, Region],
    solve: Solve,
    tolerance: float,
    max_cells: int,
) -> Flow:
    """The last flow, with its `rounds`, from the first one and its problem's data. Collective."""
    domain, conditions, regions = _with_selections_as_tags(flow, conditions, regions)
    excused = np.zeros(0, dtype=np.int32)
    rounds = []
    while True:
        excused = _excuse(flow, excused, tolerance)
        rounds.append(_record(flow))
        estimate = flow.estimate.off_jumps
        log.info(
            f"Round {len(rounds)}: {rounds[-1]['cells']:,} cells, {rounds[-1]['unknowns']:,} "
            f"unknowns, estimate {estimate:.2e}"
        )
        outcome: Bisection | str = "tolerance"
        mark = max(domain.cell_groups, default=0) + 1
        if estimate > tolerance:
            marked = dataclasses.replace(domain, cell_groups={**domain.cell_groups, mark: excused})
            with flow.fields.model.stopwatch.stage("mesh"):
                outcome = _next_mesh(flow, marked, excused, tolerance, max_cells)
        if isinstance(outcome, str):
            break
        with flow.fields.model.stopwatch.stage("mesh"):
            domain = outcome.domain()
        cell_groups = dict(domain.cell_groups)
        excused = cell_groups.pop(mark, excused[:0])
        domain = dataclasses.replace(domain, cell_groups=cell_groups)
        flow = solve(domain, conditions, regions, flow)

    flow.estimate.warn_if_large()
    if outcome != "tolerance":
        reason = _REASONS[outcome].format(max_cells=max_cells)
        log.warning(
            f"The refinement stopped at an estimate of {estimate:.2g}, above the tolerance "
            f"{tolerance:g}: {reason}, raise the degree, or ask for less."
        )
    flow.rounds, flow.stopped_by = rounds, outcome
    return flow


def _record(flow: Flow) -> dict[str, Any]:
    model = flow.fields.model
    return {
        "cells": model.cells.global_count,
        "unknowns": model.space.unknowns,
        "error_estimate": flow.error_estimate,
        "error_estimate_off_jumps": flow.estimate.off_jumps,
        "iterations": flow.fields.state.report.iterations,
        "seconds": model.cells.comm.bcast(sum(model.stopwatch.seconds.values())),
    }


def _excuse(flow: Flow, inherited: Indices, tolerance: float) -> NDArray[np.int32]:
    """The excused cells, which the flow's estimate leaves out from now on.

    A cell of size h at a jump disturbs the rest by about h^2, so h must be below the root of the
    tolerance.
    """
    cells = flow.fields.cells
    is_small = cells.longest_edges <= cells.diameter * min(LARGEST_EXCUSED, tolerance**0.5)
    is_excused = flow.estimate.at_jumps & is_small
    is_excused[inherited] = True
    flow.estimate.leave_out(is_excused)
    return np.flatnonzero(is_excused).astype(np.int32)


def _next_mesh(
    flow: Flow, domain: Domain, excused: Indices, tolerance: float, max_cells: int
) -> Bisection | str:
    """The next round's cells, or the reason why there is none."""
    model, cells = flow.fields.model, flow.fields.cells
    squares = flow.estimate.by_cell**2
    squares[excused] = 0
    whole = total(cells.comm, squares.sum())
    squares[cells.longest_edges < SMALLEST_CELL * abs(cells.corners).max(axis=(1, 2))] = 0
    if total(cells.comm, squares.sum()) < MARKED_SHARE * whole:
        return "round-off"
    share = MARKED_SHARE
    while True:
        children = Bisection(domain, np.flatnonzero(_largest(cells.comm, squares, share)))
        size = cells.dim, model.basis.degree, children.count
        name = "direct" if model.solver_is_chosen and model.system.name == "direct" else "iterative"
        fits = capacity.fits(cells.comm, name, *size, nonlinear=bool(model.convected_density))
        if fits and children.count <= max_cells:
            return children
        if (share := share / 2) < LEAST_SHARE:
            return "max_cells" if fits else "memory"


def _largest(comm: MPI.Comm, squares: Array, share: float) -> NDArray[np.bool_]:
    """The fewest of all ranks' `squares` that have this share of their sum, and their equals."""
    wanted = share * total(comm, squares.sum())
    high = float(total(comm, squares.max(initial=0), MPI.MAX))
    low = 1e-30 * high
    while high > (1 + 1e-4) * low:
        middle = np.sqrt(low) * np.sqrt(high)
        is_enough = total(comm, squares[squares >= middle].sum()) >= wanted
        low, high = (middle, high) if is_enough else (low, middle)
    return squares >= (1 - 1e-4) * low


def _with_selections_as_tags(
    flow: Flow, conditions: Conditions, regions: Mapping[Any, Region]
) -> tuple[Domain, Conditions, Mapping[Any, Region]]:
    """Turn each `where` into a group of the mesh. New vertices might not meet the condition."""
    model, domain = flow.fields.model, flow.domain
    groups, names = dict(domain.groups), dict(domain.names)
    conditions, regions = dict(conditions), dict(regions)
    for key, condition in conditions.items():
        if condition.where is not None:
            name = str(key[0] if isinstance(key, tuple) else key)
            facets = model.cells.unglued.facets.ravel()[model.boundary_by_name[name].slots]
            tag = max(groups, default=0) + 1
            groups[tag] = entities.on_any_rank(domain.mesh, model.cells.dim - 1, facets)
            names.setdefault(name, (tag,))
            conditions[key] = dataclasses.replace(condition, where=None, tags=[tag])
    cell_groups, cell_names = dict(domain.cell_groups), dict(domain.cell_names)
    for key, region in regions.items():
        if region.where is not None and not region.solid:
            tag = max(cell_groups, default=0) + 1
            cell_groups[tag] = model.regions[str(key)].astype(np.int32)
            cell_names.setdefault(str(key), (tag,))
            regions[key] = dataclasses.replace(region, where=None, tags=[tag])
    tagged = Domain(domain.mesh, groups, names, cell_groups, cell_names, domain.enclosure)
    return tagged, conditions, regions
