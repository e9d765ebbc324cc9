"""The iterative solver: its step counts, its blocks and its failures."""

import weakref
from pathlib import Path

import numpy as np
import pytest
from flows import COMM, SWIRL, difference, side
from petsc4py import PETSc
from shuffled import grid

from streamhhj import (
    ConvergenceError,
    InputError,
    Pressure,
    Slip,
    Solver,
    Stokes,
    Wall,
    box,
    demos,
    read_mesh,
)
from streamhhj.mesh.build import from_arrays
from streamhhj.solver import auxiliary, capacity
from streamhhj.verification import paper

BOUNDS = {2: 40, 3: 45, 4: 50}


def steps(domain, degree=2, petsc=None, **options):
    """The iterations, once the answer is known to be the direct solver's or a far tighter one's."""
    force, solver = SWIRL[domain.mesh.topology.dim], Solver("iterative", petsc=petsc or {})
    problem = Stokes(domain, viscosity=1, degree=degree, force=force, solver=solver, **options)
    flow = problem.solve()
    summary = flow.summary()
    is_small = summary["unknowns"] < 50_000
    problem.solver = "direct" if is_small else Solver("iterative", tolerance=1e-11)
    assert difference(flow.velocity, problem.solve().velocity) < 1e-5
    return summary["solver"]["iterations"]


def gmsh(name):
    """Made by `meshes/generate.py NAME --order 1`."""
    return lambda: read_mesh(Path(__file__).parents[1] / "data" / f"{name}.msh.gz")


MESHES = {
    "cube": lambda: box([1, 1, 1], [7, 7, 7]),
    "perturbed cube": lambda: box([1, 1, 1], [7, 7, 7], perturb=0.2),
    "unstructured": gmsh("box"),
    "graded": gmsh("graded_box"),
    "long pipe": gmsh("pipe"),
    "square": lambda: box([1, 1], [32, 32], perturb=0.2),
}


@pytest.mark.parametrize("degree", [2, 3, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MESHES)
def test_steps_are_bounded(name, degree):
    assert steps(MESHES[name](), degree) <= BOUNDS[degree]


@pytest.mark.slow
def test_steps_hardly_grow_with_the_mesh():
    small, large = (steps(box([1, 1, 1], [n, n, n])) for n in (8, 20))
    assert large <= 1.15 * small


@pytest.mark.parallel
def test_steps_with_more_multigrid_levels(capfd):
    options = {"aggregation_pc_gamg_coarse_eq_limit": 10, "ksp_view": True}
    assert steps(box([1, 1, 1], [12, 12, 12], perturb=0.2), petsc=options) <= 33
    PETSc.Viewer.STDOUT().flush()
    assert COMM.bcast("(streamhhj_auxiliary_mg_levels_2_)" in capfd.readouterr().out)


@pytest.mark.parallel
def test_steps_with_many_small_components():
    """Each is one aggregate, which the coarser levels leave out."""
    points, cells = grid(15, 15, 15, keep=lambda b: not any(i % 2 for i in b))
    assert steps(from_arrays(COMM, points, cells)) <= 15


def test_steps_between_slip_walls():
    domain = box([1, 1, 1], [8, 8, 8], perturb=0.2)
    assert steps(domain, boundaries={"walls": Slip(rest=True)}) <= BOUNDS[2]


def test_sheared_cells_take_more_steps_but_not_many():
    points, cells = grid(7, 7, 7)
    domain = from_arrays(COMM, points * points.max(axis=1, keepdims=True), cells)
    assert steps(domain, 3) <= 55


def test_steps_on_an_unstructured_mesh_with_a_handle():
    domain = read_mesh(demos.case_path("ring").with_suffix(".msh.gz"))
    boundaries = {"inlet": Pressure(1), "outlet": Pressure(0), "walls": Wall(rest=True)}
    assert steps(domain, boundaries=boundaries) <= BOUNDS[2]


def test_steps_in_a_porous_medium():
    points, cells = grid(13, 13, 8, keep=lambda b: not (b[0] % 3 == 2 and b[1] % 3 == 2))
    boundaries = {
        "a": Pressure(1, where=side(0, 0)),
        "b": Pressure(where=side(0, 1)),
        "walls": Wall(rest=True),
    }
    assert steps(from_arrays(COMM, points, cells), boundaries=boundaries) <= 1.5 * BOUNDS[2]


@pytest.mark.parametrize("drag", [1e2, 1e4, 1e8, "1e8*(x > 0.5)"])
def test_steps_with_drag(drag):
    drag = (lambda x: 1e8 * (x[0] > 0.5)) if isinstance(drag, str) else drag
    assert steps(box([1, 1, 1], [7, 7, 7], perturb=0.2), 3, drag=drag) <= BOUNDS[3]


@pytest.mark.parallel
def test_steps_do_not_depend_on_the_partition():
    points, cells = grid(7, 7, 7)
    alone, shared = (steps(from_arrays(COMM, points, cells, owners=owners)) for owners in (0, None))
    assert shared == pytest.approx(alone, rel=0.15)


def test_blocks_show_and_yield_to_options(capfd):
    options = {"ksp_view": True, "smoother_ksp_max_it": 5, "gauge_pc_type": "jacobi"}
    options["auxiliary_mg_levels_ksp_max_it"] = 7
    solver = Solver("iterative", petsc=options)
    problem = Stokes(
        box([1, 1, 1], [8, 8, 8]), viscosity=1, degree=2, force=SWIRL[3], solver=solver
    )
    flow = problem.solve()
    PETSc.Viewer.STDOUT().flush()
    view = capfd.readouterr().out
    assert "gauge_" not in view  # the velocity needs none
    _ = flow.stream_function
    PETSc.Viewer.STDOUT().flush()
    view += capfd.readouterr().out
    blocks = dict(
        part.split(")", 1) for part in reversed(view.split("KSP Object: (streamhhj_")[1:])
    )
    assert "maximum iterations=5," in blocks["smoother_"]
    assert "type: jacobi" in blocks["gauge_"]
    assert "maximum iterations=7," in view
    assert "type: cg" in blocks["stream_"]
    assert "type: mg" in blocks["auxiliary_"]
    assert not [name for name in PETSc.Options().getAll() if name.startswith("streamhhj_")]


@pytest.mark.parametrize("name", ["cholesky", "gamg"])
def test_the_multigrid_yields_to_another_preconditioner(name, capfd):
    options = {"auxiliary_pc_type": name, "auxiliary_ksp_max_it": 9, "ksp_view": True}
    assert steps(box([1, 1, 1], [7, 7, 7]), petsc=options) <= BOUNDS[2]
    PETSc.Viewer.STDOUT().flush()
    view = capfd.readouterr().out.split("PC Object: (streamhhj_auxiliary_)")[1]
    assert view.splitlines()[1].strip() == f"type: {name}"


@pytest.mark.parallel
def test_a_loose_tolerance_keeps_the_velocity_divergence_free():
    domain, results = box([1, 1, 1], [4, 4, 4]), []
    boundaries = {"left": Pressure(1), "right": Pressure(0), "walls": Wall(rest=True)}
    for tolerance in (0.1, 1e-8):
        solver = Solver("iterative", tolerance)
        flow = Stokes(domain, viscosity=1, boundaries=boundaries, solver=solver).solve()
        assert flow.divergence < 1e-13
        results.append(flow.flux("right"))
    assert 1e-8 < abs(results[0] / results[1] - 1) < 0.3


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options", [{"ksp_max_it": 2}, {"ksp_type": "preonly", "ksp_norm_type": "none"}]
)
def test_no_result_without_convergence(options):
    solver = Solver("iterative", petsc=options)
    with pytest.raises(ConvergenceError, match="did not converge"):
        Stokes(box([1, 1, 1], [3, 3, 3]), viscosity=1, force=SWIRL[3], solver=solver).solve()


@pytest.mark.parallel
def test_what_cannot_fit_is_refused_at_once(monkeypatch):
    with pytest.raises(InputError, match="32-bit limit" if PETSc.IntType == np.int32 else "memory"):
        paper.run(3, 4, 400)
    monkeypatch.setattr(capacity, "memory_limit", lambda: 1e6)
    with pytest.raises(InputError, match="GB of memory"):
        Stokes(box([1, 1, 1], [4, 4, 4]), viscosity=1).solve()


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_dropped_problem_is_freed_before_the_next(solver):
    def solve():
        problem = Stokes(box([1, 1, 1], [2, 2, 2]), viscosity=1, force=SWIRL[3], solver=solver)
        system = problem.solve()._model.system
        return [weakref.ref(part) for part in (system.matrices, system.solver.preconditioner)]

    first = solve()
    solve()
    assert [part() for part in first] == [None, None]


@pytest.mark.parallel
def test_multigrid_serves_in_2d_too(monkeypatch):
    monkeypatch.setitem(auxiliary.SMALLEST_MULTIGRID, 2, 0)
    problem = Stokes(box([1, 1], [64, 64], perturb=0.2), viscosity=1, force=["y*y", "x*y"])
    problem.solver = "iterative"
    flow = problem.solve()
    assert flow.fields.model.system.solver.preconditioner.auxiliary.ksp.pc.getType() == "mg"
    assert flow.summary()["solver"]["iterations"] <= 25
    problem.solver = "direct"
    assert difference(flow.velocity, problem.solve().velocity) < 1e-7
