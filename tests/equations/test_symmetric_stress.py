"""A viscosity that varies in space, the symmetric stress, and tractions."""

import importlib

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.fem.petsc import LinearProblem
from flows import COMM, SWIRL, assert_papers_rates, cube, difference, largest, side
from ranks import ROOT

from streamhhj import (
    InputError,
    NavierStokes,
    Pressure,
    Slip,
    Stokes,
    Traction,
    Velocity,
    Wall,
    box,
    elements,
    forms,
)

pytestmark = pytest.mark.parallel
WALLS = {("bottom", "top"): Wall()}


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "benchmarks")
    return importlib.import_module("materials")


@pytest.mark.parametrize(
    ("dim", "degree", "cells", "curved"),
    [
        (2, 3, 6, False),
        pytest.param(2, 3, 8, True, marks=pytest.mark.slow),
        pytest.param(3, 2, 3, False, marks=pytest.mark.slow),
    ],
)
def test_rates_and_estimate(script, dim, degree, cells, curved):
    meshes = (cube(*[n] * dim, bend=script.bent if curved else None) for n in (cells, 2 * cells))
    coarse, fine = (script.manufactured(mesh, degree) for mesh in meshes)
    assert 0.5 < coarse.pop("ratio") < 2
    assert 0.5 < fine.pop("ratio") < 2
    assert_papers_rates(coarse, fine, degree, slack=0.35)


@pytest.mark.parametrize(("name", "bound"), [("SolCx", 2e-5), ("SolKz", 1e-3)])
def test_solcx_and_solkz(script, name, bound):
    assert script.sol_error(name, cells=16, degree=3) < bound


@pytest.mark.slow
def test_the_torque_of_two_fluids_between_cylinders(script):
    assert script.couette_error(cells=4, degree=3, order=2) < 1e-4


def test_a_gradient_force_moves_nothing():
    flow = Stokes(cube(3, 3), viscosity="1e-3*exp(2*x + y)", force=["y", "x"]).solve()
    assert largest(flow.velocity.x.array) < 1e-12


@pytest.mark.parametrize("viscosity", ["exp(5*x*y)", "where(x < 0.4, 1, 1000)"])
def test_a_rigid_rotation_has_no_stress(viscosity):
    boundaries = {"all": Velocity(["-y", "x"], rest=True)}
    flow = Stokes(cube(3, 3), viscosity=viscosity, boundaries=boundaries).solve()
    assert largest(flow.stress.x.array) < 1e-8
    assert largest(flow.pressure.x.array) < 1e-8
    assert largest(flow.vorticity.x.array - 2) < 1e-9
    assert abs(flow.torque("all")) < 1e-8


@pytest.mark.parametrize("problem", [Stokes, NavierStokes])
def test_a_traction_gives_an_exact_flow_and_its_forces(problem):
    """u = (x + 2y, 3x - y) and p = 4 + x, with mu = 1 + x: the stress is mu ((2, 5), (5, -2))."""
    velocity = ["x + 2*y", "3*x - y"]
    inertia = 7 if problem is NavierStokes else 0  # (u . grad) u = 7 (x, y)
    boundaries = {
        "right": Traction([-1, 10], where=side(0, 1)),
        "top": Traction(["5*(1 + x)", "-6 - 3*x"], where=side(1, 1)),
        "left": Velocity(velocity, where=side(0, 0)),
        "bottom": Velocity(velocity, where=side(1, 0)),
    }
    force = [f"{inertia}*x - 1", f"{inertia}*y - 5"]
    flow = problem(cube(3, 3), viscosity="1 + x", force=force, boundaries=boundaries).solve()
    assert max(flow.errors(velocity, "4 + x").values()) < 1e-8
    assert flow.force("right") == pytest.approx([1, -10])
    assert flow.force("bottom") == pytest.approx([7.5, -7.5])
    assert flow.mean_pressure("right") == pytest.approx(5)
    assert flow.mean_pressure("left") == pytest.approx(4, rel=1e-3)
    assert flow.summary()["viscous_dissipation"] == pytest.approx(1.5 * 29)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_pressure_boundaries_pass_two_layers_undisturbed(solver, caplog):
    """With mu = 1 and 3, and a unit gradient, the shear stress is 3/8 - y."""
    boundaries = {"left": Pressure(2), "right": Pressure(0), **WALLS}
    viscosity = "where(y < 0.5, 1, 3)"
    domain = box([2, 1], [4, 4])
    flow = Stokes(domain, viscosity=viscosity, boundaries=boundaries, solver=solver).solve()
    exact = ["where(y < 0.5, 3*y/8 - y^2/2, (3*y/8 - y^2/2 + 1/8)/3)", 0]
    assert max(flow.errors(exact, "2 - x").values()) < 1e-6
    assert flow.mean_shear("bottom") == pytest.approx(3 / 8)
    assert flow.force("top") == pytest.approx([5 / 4, 2])
    assert "right angles" not in caplog.text


def test_a_flow_along_a_pressure_boundary_draws_a_warning(caplog):
    boundaries = {"bottom": Wall(), ("left", "right", "top"): Pressure()}
    arguments = {"viscosity": "1 + y", "force": [1, 0], "boundaries": boundaries}
    Stokes(box([2, 1], [4, 2]), **arguments).solve()
    assert "along boundary 'top'" in caplog.text or COMM.rank > 0
    assert "along boundary 'left'" not in caplog.text


def test_uniform_values_keep_the_gradient_and_a_function_is_followed():
    mesh = cube(3, 3)
    viscosity = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)))
    viscosity.x.array[:] = 2
    problem = Stokes(mesh, viscosity=viscosity, force=SWIRL[2])
    uniform = problem.solve()
    assert uniform.stress_form == "gradient"
    assert (
        difference(uniform.velocity, Stokes(mesh, viscosity=2, force=SWIRL[2]).solve().velocity)
        < 1e-12
    )

    viscosity.interpolate(lambda x: 1 + 3 * x[0])
    varying = problem.solve()
    expected = Stokes(mesh, viscosity="1 + 3*x", force=SWIRL[2]).solve()
    assert varying.stress_form == "symmetric"
    assert difference(varying.velocity, expected.velocity) < 1e-10

    viscosity.x.array[:] *= 2
    doubled = problem.solve()
    assert doubled.fields.model.system is varying.fields.model.system
    assert largest(2 * doubled.velocity.x.array - varying.velocity.x.array) < 1e-14
    assert difference(doubled.stress, varying.stress) < 1e-10


def test_a_viscosity_that_changes_in_time():
    """u = t y (1 - y), with mu = 1 + t + y."""
    force = ["y*(1 - y) + t*(1 + 2*t + 4*y)", 0]
    boundaries = {("left", "right"): Pressure(), **WALLS}
    problem = Stokes(
        box([1, 1], [2, 2]), viscosity="1 + t + y", force=force, boundaries=boundaries, degree=4
    )
    *_, flow = problem.evolve(0.05, 0.5)
    assert flow.flux("right") == pytest.approx(0.5 / 6, rel=1e-5)


@pytest.mark.parametrize("name", ["viscous", "b_hybrid"])
def test_the_forms_drive_the_solver(name, monkeypatch):
    arguments = {"viscosity": "1 + x", "force": SWIRL[2], "degree": 2}
    mesh = cube(2, 2)
    plain = Stokes(mesh, **arguments).solve()
    original = getattr(forms, name)
    monkeypatch.setattr(forms, name, lambda *given, **named: 2 * original(*given, **named))
    changed = Stokes(mesh, **arguments).solve()
    factor = {"viscous": 2, "b_hybrid": 4}[name]
    assert largest(factor * changed.velocity.x.array - plain.velocity.x.array) < 1e-12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"viscosity": "x - 0.5"}, r"viscosity is -0\.\d+ at \(0\."),
        ({"viscosity": lambda x: np.where(x[0] > 0.9, np.nan, 1)}, "not finite at"),
        ({"viscosity": [1, 2]}, "2 component"),
        ({"viscosity": "1 + x", "stress": "gradient"}, "not uniform"),
        ({"stress": "cauchy"}, "no stress 'cauchy'"),
        ({"stress": "gradient", "boundaries": {"a": Traction(rest=True)}}, "is a traction"),
        ({"boundaries": {"bottom": Slip(), "a": Traction(rest=True)}}, "rigid body"),
        ({"force": ["shear_rate", 0]}, "only a viscosity"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        Stokes(box([1, 1], [2, 2]), **{"viscosity": 1} | arguments).solve()


def test_the_singular_case_is_refused():
    boundaries = {"top": Traction(), "walls": Wall(rest=True)}
    with pytest.raises(InputError, match="degree 3 or more"):
        Stokes(box([1] * 3, [1] * 3), viscosity=1, degree=2, boundaries=boundaries).solve()


@pytest.mark.slow
def test_the_mixed_system_of_the_forms_has_the_same_flow():
    mesh = cube(4, 4)
    viscosity = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    viscosity.interpolate(lambda x: np.exp(3 * x[0]))
    x, y = ufl.SpatialCoordinate(mesh)
    force = ufl.as_vector([y * y, x])
    fields = [make(2, 3) for make in (elements.stress, elements.rotation, elements.stream)]
    space = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(fields))
    (sigma, omega, psi), (tau, eta, phi) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    sigma, tau = forms.physical_stress(sigma), forms.physical_stress(tau)
    a = forms.a_symmetric(sigma, omega, tau, eta, viscosity)
    a += forms.b(tau, forms.curl(psi)) + forms.b(sigma, forms.curl(phi))
    mesh.topology.create_connectivity(1, 2)
    walls = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    dofs = dolfinx.fem.locate_dofs_topological(space.sub(2), 1, walls)
    solution = LinearProblem(
        a,
        -forms.load(force, forms.curl(phi)),
        bcs=[dolfinx.fem.dirichletbc(0.0, dofs, space.sub(2))],
        petsc_options_prefix="symmetric_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    ).solve()
    _, rotation, stream = ufl.split(solution)

    flow = Stokes(mesh, viscosity=viscosity, force=force).solve()
    errors = flow.errors(forms.curl(stream))
    assert errors["velocity_l2"] < 1e-10 * flow.summary()["velocity_l2"]
    spins = [dolfinx.fem.form(spin * x * ufl.dx) for spin in (2 * rotation, flow.vorticity)]
    found, expected = (COMM.allreduce(dolfinx.fem.assemble_scalar(form)) for form in spins)
    assert found == pytest.approx(expected)
    with pytest.warns(UserWarning, match="a_symmetric"):
        forms.a(sigma, tau, viscosity)
