"""The forms: identities that they must satisfy, and their use without DOLFINx."""

import subprocess
import sys

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from mpi4py import MPI
from ranks import ROOT
from shuffled import compiled, grid, integral, random_function, shuffled

from streamhhj import elements, forms, reference


def boundary_dofs(space):
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    return fem.locate_dofs_topological(space, topology.dim - 1, facets)


def random_flow(mesh, degree, closed, seed=1):
    """A divergence-free field. If `closed`, it does not cross the boundary."""
    psi = random_function(mesh, elements.stream(mesh.topology.dim, degree, reduced=True), seed)
    if closed:
        psi.x.array[boundary_dofs(psi.function_space)] = 0
        psi.x.scatter_forward()
    return forms.curl(psi)


@pytest.mark.parametrize(("dim", "degree", "curved"), [(2, 3, True), (3, 3, False)])
def test_both_representations_of_b_agree(dim, degree, curved):
    mesh = shuffled(*grid(*[2] * dim), bend=(lambda x: x + 0.1 * x[::-1] ** 2) if curved else None)
    sigma = forms.physical_stress(random_function(mesh, elements.stress(dim, degree)))
    v = random_function(mesh, elements.velocity(dim, degree))
    measures = {name: ufl.Measure(name)(degree=14 if curved else 4) for name in ("dx", "ds", "dS")}
    first, second = (integral(b(sigma, v, **measures)) for b in (forms.b, forms.b_divergence))
    assert first == pytest.approx(second, rel=1e-10)


def test_classical_b_is_b_turned():
    mesh = shuffled(*grid(2, 2))
    hessian = random_function(mesh, basix.ufl.element("HHJ", "triangle", 2))
    phi = random_function(mesh, elements.stream(2, 3))
    turned = forms.b(forms.hhj_stress(hessian), forms.curl(phi))
    assert integral(forms.b_hhj(hessian, phi)) == pytest.approx(integral(turned), rel=1e-11)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_constant_stress_is_interpolated_exactly(dim):
    mesh = shuffled(*grid(*[2] * dim))
    sigma = ufl.dev(fem.Constant(mesh, np.random.default_rng(0).random((dim, dim))))
    stored = fem.Function(fem.functionspace(mesh, elements.stress(dim, 2)))
    points = stored.function_space.element.interpolation_points
    stored.interpolate(fem.Expression(forms.stored_stress(sigma, mesh), points))
    assert integral((forms.physical_stress(stored) - sigma) ** 2 * ufl.dx) < 1e-25


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (3, 2)])
def test_hybrid_system_with_the_reduced_element_equals_mcs(dim, degree):
    mesh = shuffled(*grid(*[2] * dim), comm=MPI.COMM_SELF)
    x = ufl.SpatialCoordinate(mesh)
    force = ufl.as_vector([x[(i + 1) % dim] ** 2 for i in range(dim)])
    fields = [
        elements.stress(dim, degree, broken=True),
        elements.stream(dim, degree, reduced=True),
        elements.facet_velocity(dim, degree),
        *([elements.gauge(dim, degree, reduced=True)] if dim == 3 else []),
    ]
    space = fem.functionspace(mesh, basix.ufl.mixed_element(fields))
    trial, test = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    form = forms.a(forms.physical_stress(trial[0]), forms.physical_stress(test[0]), 0.5)
    for one, other in (trial, test), (test, trial):
        form += forms.b_hybrid(forms.physical_stress(one[0]), forms.curl(other[1]), other[2])
        if dim == 3:
            form += forms.gauge(one[1], other[3])
    matrix = fem.assemble_matrix(compiled(form)).to_scipy()
    right = fem.assemble_vector(compiled(-forms.load(force, forms.curl(test[1])))).array
    fixed = np.concatenate([boundary_dofs(space.sub(i)) for i in range(1, len(fields))])
    free = np.setdiff1d(np.arange(len(right)), fixed)
    solution = fem.Function(space)
    solution.x.array[free] = scipy.sparse.linalg.spsolve(matrix[free][:, free], right[free])

    u = reference.solve(mesh, "mcs", degree=degree, viscosity=0.5, force=force).velocity
    error = forms.curl(ufl.split(solution)[1]) - u
    assert integral(error**2 * ufl.dx) < 1e-20 * integral(u**2 * ufl.dx)


@pytest.mark.parametrize(
    ("dim", "degree", "boundary"),
    [(2, 3, "wall"), (2, 3, "velocity"), (2, 3, "open"), (3, 2, "open")],
)
def test_convection_creates_no_energy(dim, degree, boundary):
    """c(w; u, u) is exactly the energy lost in the jumps and carried out of the domain."""
    mesh = shuffled(*grid(*[2] * dim))
    rule = 3 * (degree - 1)
    ds, dS = ufl.ds(degree=rule), ufl.dS(degree=rule)
    w = random_flow(mesh, degree, closed=boundary == "wall")
    u = random_flow(mesh, degree, closed=False, seed=2)
    flux = ufl.dot(w, ufl.FacetNormal(mesh))
    boundaries, leaving = {
        "wall": ({}, 0),
        "velocity": ({"velocity_boundaries": [(ds, ufl.zero(dim))]}, abs(flux)),
        "open": ({"open_boundaries": [ds]}, ufl.max_value(flux, 0)),
    }[boundary]
    lost = integral(abs(flux("+")) * ufl.jump(u) ** 2 / 2 * dS + leaving * u**2 / 2 * ds(mesh))
    assert lost > 0
    power = integral(forms.convection(w, u, u, dS=dS, **boundaries))
    assert power == pytest.approx(lost, rel=1e-10)


def test_convection_is_consistent():
    mesh = shuffled(*grid(2, 2))
    x = ufl.SpatialCoordinate(mesh)
    u = ufl.as_vector([x[0] * x[1], 1 + x[0]])
    w, v = random_flow(mesh, 3, closed=False), random_function(mesh, elements.velocity(2, 3))
    upwind = forms.convection(w, u, v, velocity_boundaries=[(ufl.ds, u)])
    assert integral(upwind) == pytest.approx(integral(forms.load(ufl.grad(u) * w, v)), rel=1e-11)


def test_rigid_rotation_between_slip_walls_dissipates_nothing():
    """On part of an annulus, the curvature term cancels |grad u|^2."""
    mesh = shuffled(
        *grid(2, 12), bend=lambda x: (1 + x[0]) * np.array([np.cos(x[1]), np.sin(x[1])]), perturb=0
    )
    x = ufl.SpatialCoordinate(mesh)
    u, ds = ufl.perp(x), ufl.ds(degree=6)
    viscous = integral(3 * ufl.grad(u) ** 2 * ufl.dx(degree=4))
    assert viscous == pytest.approx(9, rel=1e-5)
    assert integral(forms.slip(u, u, 3, ds=ds)) == pytest.approx(-viscous, rel=1e-3)

    flat = shuffled(*grid(2, 2))
    u = ufl.perp(ufl.SpatialCoordinate(flat))
    assert integral(forms.mass(u, u, 3) + forms.slip(u, u)) == pytest.approx(2)


def without_dolfinx(code, *arguments):
    """Run Python code in a process where DOLFINx, MPI and PETSc cannot be imported."""
    block = "import sys; sys.modules.update(dolfinx=None, mpi4py=None, petsc4py=None); "
    command = [sys.executable, "-c", block + code, *map(str, arguments)]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_elements_and_forms_need_no_dolfinx():
    code = "from streamhhj import elements, forms; print(elements.stress(3, 2).dim)"
    assert without_dolfinx(code) == "16\n"


def test_ffcx_compiles_the_form_files(tmp_path):
    files = sorted((ROOT / "forms").glob("*.py"))
    assert files
    without_dolfinx("from ffcx.main import main; sys.exit(main())", "-d", tmp_path, *files)
    for file in files:
        assert "tabulate_tensor" in (tmp_path / f"{file.stem}.c").read_text()
        assert f"form_{file.stem}_" in (tmp_path / f"{file.stem}.h").read_text()
