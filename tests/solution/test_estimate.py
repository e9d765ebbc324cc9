"""The error estimate, and the warnings of what the mesh does not resolve."""

import numpy as np
import pytest
import ufl
from flows import COMM, cube

from streamhhj import NavierStokes, Pressure, Slip, Stokes, Velocity, Wall, box, forms


def efficiency(flow, exact, gradient_norm):
    """The estimate over the true relative error."""
    return flow.error_estimate / (flow.errors(exact)["velocity_h1"] / gradient_norm)


def gradient_norm(flow):
    return np.sqrt(flow.summary()["dissipation"] / flow.fields.model.viscosity)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "degree", "n"), [(2, 2, 16), (2, 4, 4), (3, 3, 3)])
def test_the_papers_example_at_low_viscosity(dim, degree, n):
    mesh = cube(*[n] * dim)
    x = ufl.SpatialCoordinate(mesh)
    psi = ufl.product([x[i] ** 2 * (x[i] - 1) ** 2 for i in range(dim)])
    u = forms.curl(psi if dim == 2 else ufl.as_vector([psi] * 3))
    force = ufl.grad(sum(x[i] ** 5 for i in range(dim))) - 1e-6 * ufl.div(ufl.grad(u))
    flow = Stokes(mesh, viscosity=1e-6, degree=degree, force=force).solve()
    assert 0.5 < efficiency(flow, u, gradient_norm(flow)) < 2
    shares = flow.cell_error_estimate.x.array[: mesh.topology.index_map(dim).size_local]
    assert np.sqrt(COMM.allreduce(shares @ shares)) == pytest.approx(flow.error_estimate)
    assert flow.summary()["error_estimate"] == flow.error_estimate


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_kovasznay_flow(degree):
    rate = 20 - np.sqrt(400 + 4 * np.pi**2)
    u = [f"1 - exp({rate}*x)*cos(2*pi*y)", f"{rate}/(2*pi)*exp({rate}*x)*sin(2*pi*y)"]
    boundaries = {"all": Velocity(u, rest=True)}
    domain = box([1, 1], [10, 10], perturb=0.1)
    flow = NavierStokes(domain, viscosity=1 / 40, degree=degree, boundaries=boundaries).solve()
    assert 0.5 < efficiency(flow, u, gradient_norm(flow)) < 2


@pytest.mark.parametrize("bend", [None, lambda x: x + 0.02 * np.sin(np.pi * x).prod(axis=0)])
def test_brinkman_flow_with_a_resolved_layer(bend):
    u = ["1 - cosh(10*(y - 0.5))/cosh(5)", 0]
    boundaries = {"all": Velocity(u, rest=True)}
    flow = Stokes(cube(10, 10, bend=bend), viscosity=1, drag=100, boundaries=boundaries).solve()
    assert 0.5 < efficiency(flow, u, gradient_norm(flow)) < 2


@pytest.mark.parallel
def test_long_cells_draw_a_warning_with_the_place(caplog):
    boundaries = {"left": Pressure(480), "right": Pressure(), "walls": Wall(rest=True)}
    problem = Stokes(box([40, 1], [8, 8]), viscosity=1, degree=2, boundaries=boundaries)
    for run in (problem.solve, lambda: list(problem.evolve(1, 3))):
        caplog.clear()
        run()
        (message,) = caplog.messages
        assert "too coarse for degree 2" in message and "largest near (" in message


QUIET = {
    "a cavity's lid": {"boundaries": {"top": Velocity([1, 0]), "walls": Wall(rest=True)}},
    "rest under gravity": {"force": [0, -9.81e3]},
    "rest under a pressure": {"boundaries": {"top": Pressure(1e5), "walls": Wall(rest=True)}},
    "uniform flow": {
        "boundaries": {"left": Velocity([1, 0]), "right": Pressure(), "sides": Slip(rest=True)}
    },
    "no flow": {},
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", QUIET)
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_what_no_mesh_would_improve_draws_no_warning(name, solver, caplog):
    domain = box([1, 1], [8, 8], perturb=0.1)
    flow = Stokes(domain, viscosity=1e-3, solver=solver, **QUIET[name]).solve()
    assert not caplog.messages
    assert flow.error_estimate < 1e-2 or name == "a cavity's lid"


@pytest.mark.parallel
def test_a_force_that_quadrature_misses_draws_a_warning(caplog):
    narrow = "exp(-((x - 0.3)^2 + (y - 0.6)^2)/0.006^2)"
    Stokes(box([1, 1], [3, 3]), viscosity=1, force=[narrow, 0]).solve()
    assert "The force is not resolved near (0.2" in caplog.text
    caplog.clear()
    Stokes(
        box([1, 1], [6, 6]), viscosity=1, force=["sin(9*y)", lambda x: 1.0 * (x[1] > 0.5)]
    ).solve()
    assert "not resolved" not in caplog.text


def test_a_rigid_rotation_dissipates_nothing():
    boundaries = {"all": Velocity(["-y", "x"], rest=True)}
    summary = Stokes(box([1, 1], [2, 2]), viscosity=3, boundaries=boundaries).solve().summary()
    assert summary["dissipation"] == pytest.approx(6)
    assert summary["viscous_dissipation"] == pytest.approx(0, abs=1e-20)
