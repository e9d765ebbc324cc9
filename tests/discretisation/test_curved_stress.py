"""The stress on curved cells is the same, whether its map was kept or is found again."""

import numpy as np
import pytest
import ufl
from flows import SWIRL, cube

from streamhhj import Stokes, forms
from streamhhj.discretisation import viscous


def curved_problem(dim):
    mesh = cube(*[2] * dim, bend=lambda x: x + 0.05 * np.roll(x, 1, axis=0) ** 2)
    return Stokes(mesh, viscosity=1, force=SWIRL[dim], degree=3)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_with_no_room_for_maps(dim, monkeypatch):
    monkeypatch.setattr(viscous, "MAP_SHARE", 100)
    kept = curved_problem(dim).solve().fields.stress.coefficients
    monkeypatch.setattr(viscous, "MAP_SHARE", 0)
    fields = curved_problem(dim).solve().fields
    second_time = fields.model.system.viscous.stress(fields.state.unknowns)

    size = fields.cells.comm.allreduce(np.sum(kept**2)) ** 0.5
    assert size > 0
    for stress in (fields.stress, second_time):
        assert np.linalg.norm(stress.coefficients - kept) < 1e-11 * size


def test_a_compliance_that_the_pull_back_cannot_follow_is_refused(monkeypatch):
    original = forms.a
    monkeypatch.setattr(
        forms, "a", lambda sigma, tau, dx: original(sigma + ufl.sym(sigma), tau, dx=dx)
    )
    with pytest.raises(NotImplementedError, match="curved cells"):
        curved_problem(2).solve()
