"""The paper's system under `precondition` has the flow of the default path, in few steps."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from flows import COMM, cube, difference, largest, side
from paper_system import PaperSystem, relative_error, swirl
from shuffled import grid, shuffled

import streamhhj
from streamhhj import Slip, Solver, Stokes, Velocity, Wall, forms

parallel, slow = pytest.mark.parallel, pytest.mark.slow

MOST_STEPS = 6


@pytest.fixture(autouse=True)
def no_warning(caplog):
    """But for the default path's, that these meshes are coarse; and those that a test clears."""
    yield
    messages = [record.getMessage() for record in caplog.get_records("call")]
    assert not [message for message in messages if "too coarse" not in message]


def assert_flow(system, flow, tolerance=1e-7):
    stress, psi, *_ = system.solve()
    assert system.ksp.reason > 0 and system.ksp.its <= MOST_STEPS
    assert relative_error(forms.curl(psi), flow.velocity) < tolerance
    assert relative_error(forms.physical_stress(stress), flow.stress) < tolerance


def relative_residual(problem):
    image = problem.b.duplicate()
    problem.A.mult(problem.x, image)
    return (image - problem.b).norm() / problem.b.norm()


def stokes(mesh, degree, viscosity=1.0, **data):
    data = {"force": swirl(mesh), "solver": "direct"} | data
    return Stokes(mesh, viscosity=viscosity, degree=degree, **data).solve()


@pytest.mark.parametrize(
    ("cells", "degree", "kind", "reduced"),
    [
        ((5, 4), 3, "nest", False),
        pytest.param((5, 4), 3, "mpi", False, marks=parallel),
        pytest.param((5, 4), 3, "mixed", False, marks=parallel),
        ((2, 2, 2), 2, "nest", False),
        pytest.param((2, 2, 1), 2, "mpi", False, marks=parallel),
        pytest.param((2, 2, 2), 2, "mixed", True, marks=slow),
        pytest.param((1, 1), 3, "mixed", False, marks=parallel),  # one of three ranks has no cells
    ],
)
def test_each_layout_and_element(cells, degree, kind, reduced):
    mesh = cube(*cells)
    system = PaperSystem(mesh, degree, kind, reduced=reduced, viscosity=0.3).precondition()
    assert_flow(system, stokes(mesh, degree, 0.3))


@parallel
def test_two_tetrahedra_which_leave_a_rank_without_cells():
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]]
    mesh = shuffled(points, [[0, 1, 2, 3], [1, 2, 3, 4]])
    system = PaperSystem(mesh, 2).precondition()
    assert_flow(system, stokes(mesh, 2))


@pytest.mark.parametrize(("cells", "degree"), [((4, 4), 3), pytest.param((2, 2, 1), 2, marks=slow)])
@pytest.mark.parametrize(
    ("length", "viscosity", "factors"),
    [(1e-6, 1e-12, (1, 1, 1)), (1e5, 1e21, (-1, -1, -1)), (1e-6, 1e9, (1, -1, 1))],
)
def test_units_and_signs_do_not_matter(cells, degree, length, viscosity, factors):
    """psi scales as force times length cubed over viscosity. Its 3D unknowns are line integrals."""
    points, simplices = grid(*cells)
    found = []
    for size, nu, signs in (1.0, 1.0, (1, 1, 1)), (length, viscosity, factors):
        mesh = shuffled(size * points, simplices)
        force = swirl(mesh, size)
        system = PaperSystem(
            mesh,
            degree,
            viscosity=nu,
            factors=signs,
            load=lambda _, phi, force=force: -forms.load(force, forms.curl(phi)),
        )
        psi = system.precondition().solve()[1]
        assert system.ksp.reason > 0 and system.ksp.its <= MOST_STEPS
        found.append(psi.x.array * nu / size ** (len(cells) + 1))
    assert largest(found[1] - found[0]) < 1e-7 * largest(found[0])


@slow
def test_curved_cells():
    """The two systems have different quadrature rules, which are not exact there."""
    mesh = cube(3, 3, bend=lambda x: x + 0.1 * x[::-1] ** 2)
    system = PaperSystem(mesh, 3).precondition()
    psi = system.solve()[1]
    assert system.ksp.reason > 0 and system.ksp.its <= MOST_STEPS
    assert relative_error(forms.curl(psi), stokes(mesh, 3).velocity) < 1e-5


def test_several_components():
    mesh = cube(5, 3, keep=lambda box: box[0] % 2 == 0)
    assert_flow(PaperSystem(mesh, 3).precondition(), stokes(mesh, 3))


@parallel
def test_round_holes_the_right_boundary_values_give_stokes_flow(caplog):
    mesh = cube(5, 3, keep=lambda box: box not in [(1, 1), (3, 1)])
    flow = stokes(mesh, 3)
    system = PaperSystem(mesh, 3).precondition()
    assert "2 hole(s)" in caplog.text
    caplog.clear()
    assert relative_error(forms.curl(system.solve()[1]), flow.velocity) > 0.1
    system.bcs[0].g.x.array[:] = flow.stream_function.x.array
    assert_flow(system, flow)


@slow
def test_round_a_handle_the_matrix_is_solved(caplog):
    system = PaperSystem(cube(3, 3, 1, keep=lambda box: box != (1, 1, 0)), 2, "mpi").precondition()
    assert "1 handle(s)" in caplog.text
    caplog.clear()
    system.solve()
    assert system.ksp.reason > 0 and system.ksp.its <= MOST_STEPS
    assert relative_residual(system.problem) < 1e-7


@slow
@parallel
def test_round_cavities_the_flow_is_stokes_flow(caplog):
    mesh = cube(3, 3, 3, keep=lambda box: box != (1, 1, 1))
    system = PaperSystem(mesh, 2).precondition()
    assert "1 cavity(ies)" in caplog.text
    caplog.clear()
    assert_flow(system, stokes(mesh, 2, solver=Solver("iterative", 1e-11)))


@pytest.mark.parametrize("sign", [1, -1])
@parallel
def test_a_wall_that_slips(sign):
    mesh = cube(4, 4)
    top = dolfinx.mesh.locate_entities_boundary(mesh, 1, side(1, 1))
    system = PaperSystem(mesh, 3, slip=top, factors=[sign] * 3).precondition()
    boundaries = {"top": Slip(where=side(1, 1)), "others": Wall(rest=True)}
    assert_flow(system, stokes(mesh, 3, boundaries=boundaries))


def test_given_velocities_reach_both_the_stress_equation_and_psi():
    mesh = cube(4, 4)
    x, y = ufl.SpatialCoordinate(mesh)
    velocity = forms.curl(x**3 + x * y**2 + y)
    system = PaperSystem(mesh, 3, load=lambda tau, _: forms.boundary_velocity(velocity, tau))
    psi = fem.Function(system.spaces[1])
    psi.interpolate(lambda x: x[0] ** 3 + x[0] * x[1] ** 2 + x[1])
    system.bcs[0].g.x.array[:] = psi.x.array
    flow = stokes(mesh, 3, force=None, boundaries={"all": Velocity(velocity, rest=True)})
    assert_flow(system.precondition(), flow, tolerance=1e-6)


@slow
def test_a_second_solve_follows_the_viscosity_and_the_mesh():
    mesh = cube(2, 2, 1)
    system = PaperSystem(mesh, 2).precondition()
    assert_flow(system, stokes(mesh, 2))
    system.viscosity.value = 1e-5
    assert_flow(system, stokes(mesh, 2, 1e-5))
    mesh.geometry.x[:, 0] *= -3
    assert_flow(system, stokes(mesh, 2, 1e-5))


def test_the_users_matrix_and_right_side_are_left_as_they_were():
    system = PaperSystem(cube(3, 3), 3, "mpi").precondition()
    system.solve()
    problem = system.problem
    assert system.ksp.getOperators()[0].handle == problem.A.handle
    assert relative_residual(problem) < 1e-7


def test_drag_only_costs_steps():
    mesh = cube(4, 4)
    system = PaperSystem(
        mesh, 3, extra=lambda psi, phi: -forms.mass(forms.curl(psi), forms.curl(phi), 200.0)
    )
    psi = system.precondition().solve()[1]
    assert MOST_STEPS < system.ksp.its < 25
    assert relative_error(forms.curl(psi), stokes(mesh, 3, drag=200).velocity) < 1e-7


@pytest.mark.parametrize("potential", [1.0, pytest.param(1e6, marks=slow)])
def test_the_stream_function_and_the_multiplier(potential):
    """A load (grad q, phi), for q in the gauge space, makes the multiplier q and moves nothing."""
    mesh = cube(2, 2, 2)
    q = fem.Function(fem.functionspace(mesh, streamhhj.elements.gauge(3, 2)))
    q.interpolate(lambda x: potential * np.prod(x * (1 - x), axis=0))

    def load(_, phi):
        return forms.gauge(phi, q) - forms.load(swirl(mesh), forms.curl(phi))

    system = PaperSystem(mesh, 2, load=load).precondition(petsc_options={"ksp_rtol": 1e-13})
    _, psi, multiplier = system.solve()
    assert largest(multiplier.x.array - q.x.array) < 1e-11 * (1 + potential)
    assert difference(psi, stokes(mesh, 2).stream_function) < 1e-9 + 1e-12 * potential


def test_no_load_gives_no_flow():
    mesh = cube(3, 3)
    system = PaperSystem(mesh, 3, load=lambda _, phi: fem.Constant(mesh, 0.0) * phi * ufl.dx)
    assert largest(system.precondition().solve()[1].x.array) == 0


def test_steps_hardly_grow_with_the_mesh():
    steps = []
    for n in 8, 48:
        ghosts = dolfinx.mesh.GhostMode.shared_facet
        system = PaperSystem(dolfinx.mesh.create_unit_square(COMM, n, n, ghost_mode=ghosts), 3)
        system.precondition().solve()
        steps.append(system.ksp.its)
    assert steps[1] <= min(steps[0] + 1, MOST_STEPS)
