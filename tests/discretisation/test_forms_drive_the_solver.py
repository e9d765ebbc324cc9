"""A change in `streamhhj.forms` changes the default solver's answer as it should."""

import numpy as np
import pytest
from flows import SWIRL, cube, difference

from streamhhj import NavierStokes, Stokes, forms

MESHES = {
    "straight": lambda: cube(2, 2),
    "curved": lambda: cube(2, 2, bend=lambda x: x + 0.05 * np.roll(x, 1, axis=0) ** 2),
}
# Each form, doubled, acts as these arguments do.
EQUIVALENTS = {
    "a": {"viscosity": 0.5},
    "b_hybrid": {"viscosity": 4},
    "load": {"force": [f"200*({component})" for component in SWIRL[2]]},
    "mass": {"drag": 20},
    "convection": {"density": 200},
}


@pytest.mark.parametrize("name", EQUIVALENTS)
@pytest.mark.parametrize("shape", ["straight", pytest.param("curved", marks=pytest.mark.slow)])
def test_a_doubled_form(name, shape, monkeypatch):
    mesh, force = MESHES[shape](), [f"100*({component})" for component in SWIRL[2]]
    arguments = {"viscosity": 1, "drag": 10, "density": 100, "force": force, "degree": 2}
    problem = NavierStokes if name == "convection" else Stokes
    plain = problem(mesh, **arguments).solve()
    expected = problem(mesh, **arguments | EQUIVALENTS[name]).solve()

    original = getattr(forms, name)
    monkeypatch.setattr(forms, name, lambda *given, **named: 2 * original(*given, **named))
    changed = problem(mesh, **arguments).solve()
    assert difference(changed.velocity, expected.velocity) < 1e-8
    assert difference(changed.velocity, plain.velocity) > 1e-3
