"""The paper's example, and the properties that it claims for the method."""

import dolfinx
import numpy as np
import pytest
import ufl
from flows import assert_papers_rates, cube, difference, largest
from shuffled import integral

from streamhhj import ConvergenceError, Solver, Stokes, box, forms, reference
from streamhhj.verification import paper

# At n = 4, from the same method in NGSolve with exact quadrature.
TRUE_ERRORS = {
    2: (2.43071e-3, 1.62591e-3, 1.64881e-1, 1.07717e-4),
    3: (6.44403e-4, 3.05182e-4, 2.11821e-2, 1.41553e-5),
    4: (1.39661e-4, 5.05147e-5, 1.51616e-3, 1.86714e-6),
}


def errors(*arguments, **options):
    run = paper.run(*arguments, **options)
    assert run["divergence"] < 1e-10
    return run["errors"]


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_true_errors_and_table_2(degree):
    assert list(errors(3, degree, 4).values()) == pytest.approx(TRUE_ERRORS[degree], rel=1e-4)
    found = errors(3, degree, 4, paper_quadrature=True).values()
    assert list(found) == pytest.approx(paper.TABLE_2[degree, 4], rel=1e-4)


@pytest.mark.parametrize("degree", [2, 3, 4, 5])
def test_rates_in_2d(degree):
    coarse, fine = (errors(2, degree, n, viscosity=1) for n in (16, 32))
    assert_papers_rates(coarse, fine, degree, slack=0.1)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(("dim", "degree"), [(2, 4), (3, 2), (3, 3), (3, 4)])
def test_velocity_errors_do_not_depend_on_viscosity(dim, degree, solver):
    one, *others = (
        errors(dim, degree, 4, viscosity=v, solver=Solver(solver)) for v in (1, 1e-6, 1e-8)
    )
    for other in others:
        for key in ("velocity_h1", "velocity_l2"):
            assert other[key] == pytest.approx(one[key], rel=5e-5)


def test_round_off_does_not_grow_with_the_fourth_power():
    assert errors(2, 4, 128, viscosity=1)["velocity_l2"] < 4e-11


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_gradient_force_moves_nothing(dim, solver):
    force = ["3*cos(3*x)*exp(y)", "sin(3*x)*exp(y)", 0][:dim]
    mesh = cube(*[3] * dim, keep=lambda box: box != (1,) * dim)
    flow = Stokes(mesh, viscosity=1, force=force, solver=solver).solve()
    summary = flow.summary(exact_pressure="sin(3*x)*exp(y)")
    assert summary["velocity_l2"] < 1e-15
    assert summary["errors"]["pressure"] < 0.1


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "degree", "n"), [(2, 4, 3), (3, 2, 2), (3, 3, 2)])
def test_hybrid_agrees_with_the_papers_systems(dim, degree, n):
    mesh = cube(*[n] * dim)
    x = ufl.SpatialCoordinate(mesh)
    force = ufl.as_vector([x[1] ** 2 - x[0], x[0] * x[dim - 1] ** 2 + 1, x[0] * x[1]][:dim])
    flow = Stokes(mesh, viscosity=0.3, degree=degree, force=force).solve()
    for formulation in ("mixed", "mcs"):
        fields = reference.solve(mesh, formulation, degree=degree, viscosity=0.3, force=force)
        names = ["velocity", "stress", "pressure"] + ["stream_function"] * (formulation == "mixed")
        for name in names:
            assert difference(getattr(flow, name), getattr(fields, name)) < 1e-8, name


@pytest.mark.parametrize("solver", ["direct", pytest.param("iterative", marks=pytest.mark.slow)])
def test_psi_and_its_multiplier_are_the_papers(solver):
    """The default path has no multiplier. So the paper's must be zero, under a gradient too."""
    mesh = cube(2, 2, 2)
    x = ufl.SpatialCoordinate(mesh)
    force = ufl.as_vector([x[1] ** 2 - x[0], x[0] * x[2] ** 2 + 1, x[0] * x[1]])
    psi = Stokes(mesh, viscosity=0.3, degree=2, force=force).solve().stream_function
    accurate = Solver(solver, 1e-11)
    fields = reference.solve(mesh, "mixed", degree=2, viscosity=0.3, force=force, solver=accurate)
    assert difference(psi, fields.stream_function) < 1e-8
    assert largest(fields.multiplier.x.array) < 1e-10

    # Its part along the gradients, which the gauge equation tests, is round-off.
    space = fields.multiplier.function_space
    mu = dolfinx.fem.Function(space)
    mu.interpolate(lambda x: np.prod(x * (1 - x), axis=0) * np.exp(x[0] - x[1]))
    sizes = integral(psi**2 * ufl.dx) * integral(ufl.grad(mu) ** 2 * ufl.dx)
    assert abs(integral(forms.gauge(psi, mu))) < 1e-10 * np.sqrt(sizes)


def test_the_gauge_is_solved_only_for_psi():
    solver = Solver("iterative", petsc={"gauge_ksp_max_it": 1})
    problem = Stokes(cube(3, 3, 3), viscosity=1, degree=2, force=["y", "-x*x", "y"], solver=solver)
    flow = problem.solve()
    assert flow.summary()["velocity_l2"] > 0 and largest(flow.velocity.x.array) > 0
    with pytest.raises(ConvergenceError, match="stream function"):
        _ = flow.stream_function


@pytest.mark.slow
def test_the_block_preconditioner_gives_table_2_in_few_steps():
    options = {"formulation": "mixed", "solver": Solver("iterative"), "paper_quadrature": True}
    coarse, fine = (paper.run(3, 2, n, **options) for n in (4, 8))
    for run in coarse, fine:
        assert list(run["errors"].values()) == pytest.approx(paper.TABLE_2[2, run["n"]], rel=1e-4)
    assert fine["iterations"] < 1.3 * coarse["iterations"] and fine["iterations"] <= 6


@pytest.mark.parametrize("dim", [2, 3])
def test_fields_conform(dim):
    mesh = cube(*[2] * dim)
    flow = Stokes(mesh, viscosity=1, force=["y", "-x*x", "y"][:dim]).solve()
    u, sigma, n = flow.velocity, flow.stress, ufl.FacetNormal(mesh)
    jump = ufl.jump(sigma, n)
    shear = jump - ufl.dot(jump, n("+")) * n("+")
    size = integral(ufl.inner(sigma, sigma) * ufl.dx)
    assert (
        integral((ufl.jump(u, n) ** 2 + shear**2) * ufl.dS + ufl.div(u) ** 2 * ufl.dx)
        < 1e-24 * size
    )
    assert integral(ufl.jump(u) ** 2 * ufl.dS) > 1e-8 * size
    assert integral((forms.curl(flow.stream_function) - u) ** 2 * ufl.dx) < 1e-20 * size


def test_divergence_is_that_of_the_returned_function():
    flow = Stokes(cube(2, 2, 2), viscosity=1, force=["y", "-x*x", "y"]).solve()
    u = flow.velocity
    u.x.array[::7] *= 1.5
    ratio = integral(ufl.div(u) ** 2 * ufl.dx) / integral(ufl.grad(u) ** 2 * ufl.dx)
    assert flow.divergence == pytest.approx(np.sqrt(ratio), rel=1e-10)


@pytest.mark.parallel
def test_every_kind_of_data_gives_one_flow():
    domain = box([1, 1], [4, 4], perturb=0.2)
    x = ufl.SpatialCoordinate(domain.mesh)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("P", 2, (2,))))
    function.interpolate(lambda x: (x[1] ** 2, 2 + 0 * x[0]))
    two = dolfinx.fem.Constant(domain.mesh, 2.0)
    problem = Stokes(domain, viscosity=1, force=["y^2", 2])
    first = problem.solve()
    expected, system = first.velocity, first.fields.model.system
    for force in (
        function,
        ufl.as_vector([x[1] ** 2, two]),
        lambda x: (x[1] ** 2, 2),
        [x[1] ** 2, two],
    ):
        problem.force = force
        assert difference(problem.solve().velocity, expected) < 1e-12
    problem.viscosity = 4
    assert largest(4 * problem.solve().velocity.x.array - expected.x.array) < 1e-14
    assert problem.solve().fields.model.system is system
    problem.drag = 100
    assert largest(problem.solve().velocity.x.array) < 0.9 * largest(expected.x.array) / 4
