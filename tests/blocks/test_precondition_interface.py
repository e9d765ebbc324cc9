"""The options of `precondition`, and what it refuses or warns of."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from flows import COMM, cube, largest, side
from paper_system import PaperSystem
from petsc4py import PETSc

from streamhhj import InputError, elements, precondition

parallel = pytest.mark.parallel


@pytest.fixture(autouse=True)
def database():
    """PETSc's global options, cleared afterwards of those under the tests' prefix."""
    options = PETSc.Options()
    yield options
    for key in options.getAll():
        if key.startswith("mine_"):
            del options[key]


def view(ksp, tmp_path):
    path = COMM.bcast(tmp_path) / "view.txt"
    viewer = PETSc.Viewer().createASCII(str(path), comm=COMM)
    ksp.view(viewer)
    viewer.destroy()
    COMM.barrier()
    return path.read_text()


def test_each_block_has_a_prefix_under_the_users(database, tmp_path, caplog):
    database["mine_stress_pc_type"] = "jacobi"
    database["mine_gauge_ksp_rtol"] = 1e-7
    system = PaperSystem(cube(2, 2, 2), 2)
    system.precondition(petsc_options={"gauge_ksp_rtol": 0.5, "stream_ksp_rtol": 3e-5})
    assert "not set up" in view(system.ksp, tmp_path)
    system.solve()
    blocks = {part.split(")")[0]: part for part in view(system.ksp, tmp_path).split("Object: (")}
    assert {"mine_stress_", "mine_stream_", "mine_gauge_", "mine_auxiliary_"} <= set(blocks)
    text = view(system.ksp, tmp_path)
    assert "relative=1e-07" in text and "relative=3e-05" in text and "relative=0.5," not in text
    assert "type: jacobi" in text.split("(mine_stress_)")[2]
    assert {key for key in database.getAll() if key.startswith("mine_")} == {
        "mine_stress_pc_type",
        "mine_gauge_ksp_rtol",
    }
    assert not caplog.records


def test_the_outer_solver_keeps_what_the_user_chose(database):
    system = PaperSystem(cube(3, 3), 3, petsc_options={"ksp_divtol": 1e6}).precondition()
    assert (system.ksp.type, system.ksp.rtol, system.ksp.max_it) == ("fgmres", 1e-8, 200)
    options = {"ksp_type": "gcr", "ksp_rtol": 1e-3, "ksp_max_it": 7}
    system = PaperSystem(cube(3, 3), 3, petsc_options=options).precondition()
    assert (system.ksp.type, system.ksp.rtol, system.ksp.max_it) == ("gcr", 1e-3, 7)
    database["mine_ksp_max_it"] = 9
    system.precondition(petsc_options={"ksp_atol": 1e-20, "ksp_max_it": 8})
    assert (system.ksp.atol, system.ksp.max_it) == (1e-20, 9)


@pytest.mark.parametrize("method", ["gcr", "richardson", "gmres", "bcgs"])
def test_other_methods_give_the_same_flow(method, caplog):
    system = PaperSystem(cube(4, 4), 3, "mpi")
    expected = system.precondition().solve()[1].x.array.copy()
    found = system.precondition(petsc_options={"ksp_type": method}).solve()[1].x.array
    assert system.ksp.type == method
    assert largest(found - expected) < 1e-7 * largest(expected)
    assert not caplog.records


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"viscosity": 0.1}, "as if its viscosity were 1, not 0.1"),
        ({"petsc_options": {"ksp_max_it": 1}}, "did not converge"),
        ({"petsc_options": {"ksp_type": "preonly", "stream_ksp_rtol": 0.1}}, "did not converge"),
        ({"petsc_options": {"stream_ksp_rtl": 0.1}}, "did not read mine_stream_ksp_rtl"),
    ],
)
def test_warnings(arguments, message, caplog):
    system = PaperSystem(cube(4, 4), 3)
    precondition(system.ksp, system.whole, system.bcs, **arguments)
    system.solve()
    assert message in caplog.text


@parallel
def test_wrong_arguments_are_refused():
    mesh = cube(2, 2, 2)
    system = PaperSystem(mesh, 2)
    ksp, bcs, (stress, stream, gauge) = system.ksp, system.bcs, system.spaces
    one_side = dolfinx.mesh.locate_entities_boundary(mesh, 2, side(0, 0))
    facets = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)

    smaller = PaperSystem(cube(1, 1, 1), 2)

    def space(element):
        return fem.functionspace(mesh, element)

    for message, changes in [
        ("PETSc KSP", {"ksp": system.problem}),
        ("not created", {"ksp": PETSc.KSP()}),
        ("2 space", {"spaces": [stress, stream]}),
        ("function spaces", {"spaces": [elements.stress(3, 2)]}),
        ("first space", {"spaces": [stream, stress, gauge]}),
        ("first space", {"spaces": [space(elements.stress(3, 2, broken=True)), stream, gauge]}),
        ("second space", {"spaces": [stress, space(elements.stream(3, 3)), gauge]}),
        ("second space", {"spaces": [stress, gauge, stream]}),
        (r"elements.gauge\(3, 2\)", {"spaces": [stress, stream, space(("P", 1))]}),
        (
            "different meshes",
            {"spaces": [stress, stream, fem.functionspace(cube(1, 1, 1), ("P", 3))]},
        ),
        ("none of the spaces", {"spaces": [stress, stream, space(("P", 3))]}),
        ("list of DirichletBCs", {"bcs": None}),
        ("gauge space on part", {"bcs": bcs[:1]}),
        ("stream space on part", {"bcs": [system.condition(1, one_side), bcs[1]]}),
        ("stream space inside", {"bcs": [*bcs, system.condition(1, facets)]}),
        ("stress inside", {"bcs": [*bcs, system.condition(0, facets)]}),
        ("viscosity", {"viscosity": -1}),
        ("varies in space", {"viscosity": 1 + ufl.SpatialCoordinate(mesh)[0]}),
        ("varies in space", {"viscosity": fem.Function(gauge)}),
        ("spaces that the matrix", {"ksp": smaller.ksp}),
        ("definite", {"petsc_options": {"ksp_type": "minres"}}),
    ]:
        with pytest.raises(InputError, match=message):
            precondition(**{"ksp": ksp, "spaces": system.spaces, "bcs": bcs} | changes)


@pytest.mark.parametrize(
    ("kind", "factors", "assembled_bcs", "message"),
    [
        ("nest", (1, 1, 1), 1, "same bcs"),
        ("mpi", (1, 1, 1), 0, "same bcs"),
        ("nest", (0, 1, 1), 2, "not definite"),
        ("nest", (1, 1, 0), 2, "gauge both ways"),
        ("nest", (1, np.nan, 1), 2, "not finite"),
    ],
)
@parallel
def test_a_wrong_matrix_is_refused_by_the_solve(kind, factors, assembled_bcs, message):
    system = PaperSystem(cube(2, 2, 2), 2, kind, factors=factors).precondition()
    system.problem.bcs = system.bcs[:assembled_bcs]
    with pytest.raises((InputError, PETSc.Error)) as caught:
        system.solve()
    assert message in str(caught.value.__cause__ or caught.value)
