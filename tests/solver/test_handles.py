"""Many handles: the network's fields span all cycles, and keep the steps few."""

import numpy as np
import pytest
from flows import COMM, SWIRL, difference, side
from shuffled import grid

from streamhhj import Pressure, Slip, Solver, Stokes, Velocity, Wall
from streamhhj.mesh.build import from_arrays
from streamhhj.solver import darcy, network

pytestmark = pytest.mark.parallel

DRIVEN = {
    "in": Pressure(1, where=side(0, 0)),
    "out": Pressure(0, where=side(0, 1)),
    "walls": Wall(rest=True),
}


def pores(count, width=1, dim=3):
    """A cubic network of count^dim junctions, whose square pores are `width` boxes wide."""

    def keep(box):
        in_pore = [1 <= i % (width + 2) <= width for i in box]
        return sum(in_pore) >= dim - 1

    return grid(*[(width + 2) * count] * dim, keep=keep)


def solve(domain, solver, boundaries=None, **data):
    return Stokes(
        domain, viscosity=1, degree=2, boundaries=boundaries, solver=solver, **data
    ).solve()


def assert_same_flow(domain, **data):
    expected, found = (solve(domain, s, **data) for s in ("direct", Solver("iterative", 1e-10)))
    assert found._model.space.cycles.count > darcy.MOST_WHOLE_FLOWS
    assert found.divergence < 1e-13
    assert difference(found.velocity, expected.velocity) < 1e-8
    assert difference(found.pressure, expected.pressure) < 1e-7


@pytest.mark.parametrize("ball", [1, 300, 10_000], ids=["single cells", "pores", "whole"])
def test_any_aggregates_give_the_same_flow(ball, monkeypatch):
    """One aggregate for the whole domain has all the handles inside it."""
    monkeypatch.setattr(network, "FEWEST_IN_BALL", ball)
    monkeypatch.setattr(network, "MOST_IN_BALL", ball)
    assert_same_flow(from_arrays(COMM, *pores(3)), boundaries=DRIVEN)


@pytest.mark.parametrize("owners", ["random", "last"])
def test_closed_components_on_any_partition(owners):
    points, cells = pores(2)
    points, cells = np.vstack([points, points + 2]), np.vstack([cells, cells + len(points)])
    ranks = np.random.default_rng(0).integers(COMM.size, size=len(cells))
    domain = from_arrays(COMM, points, cells, owners=ranks if owners == "random" else COMM.size - 1)
    assert_same_flow(domain, force=SWIRL[3])


def test_given_inflow_with_slip_and_drag():
    boundaries = DRIVEN | {
        "in": Velocity([1, 0, 0], where=side(0, 0)),
        "top": Slip(where=side(2, 1)),
    }
    domain = from_arrays(COMM, *pores(3))
    assert_same_flow(domain, boundaries=boundaries, drag=lambda x: 1e5 * (x[1] > 0.5))


def test_a_loose_tolerance_keeps_the_velocity_divergence_free():
    domain = from_arrays(COMM, *pores(3))
    loose, tight = (solve(domain, Solver("iterative", each), DRIVEN) for each in (0.1, 1e-8))
    assert loose.divergence < 1e-13
    assert 1e-8 < abs(loose.flux("out") / tight.flux("out") - 1) < 0.3


@pytest.mark.slow
def test_steps_and_storage_do_not_grow_with_the_handles():
    steps, entries = [], []
    for count in (2, 4):
        flow = solve(from_arrays(COMM, *pores(count, width=2)), "iterative", DRIVEN)
        fields = flow._model.system.solver.space.cycle_fields
        steps.append(flow.summary()["solver"]["iterations"])
        entries.append(COMM.allreduce(fields.matrix.nnz) / flow._model.cells.global_count)
    assert flow._model.space.cycles.count > 100
    assert steps[1] <= min(steps[0] + 6, 35)
    assert entries[1] < 2 * entries[0]
