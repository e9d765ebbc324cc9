"""The paper's system as a user would assemble it, in each of DOLFINx's layouts."""

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from shuffled import integral

from streamhhj import compilation, elements, forms, precondition


def swirl(mesh, length=1.0):
    """A force that moves the fluid, on a mesh of about that size."""
    x = ufl.SpatialCoordinate(mesh) / fem.Constant(mesh, length)
    dim = len(x)
    return ufl.as_vector([x[1] ** 2 - x[0], x[0] * x[dim - 1] ** 2 + 1, x[0] * x[1]][:dim])


def relative_error(found, expected):
    """In the L2 norm."""
    error, size = (
        integral(ufl.inner(field, field) * ufl.dx(degree=6))
        for field in (found - expected, expected)
    )
    return np.sqrt(error / size)


def compiled(form):
    """Through the package's cache, so that all tests and rank counts share each block's kernel."""
    if isinstance(form, list):
        return [compiled(block) for block in form]
    if not isinstance(form, ufl.Form):
        return fem.form(form)
    return compilation.form(form, {"table_atol": 1e-14, "table_rtol": 1e-14}, ("-O1", "-g0"))


class PaperSystem:
    """`kind` is "nest", "mpi" (one blocked matrix) or "mixed" (a mixed element).

    `load(tau, phi)` is the right side. `factors` multiply the equations. The stress is fixed on the
    facets `slip`, and `extra(psi, phi)` is a further term. `options` go to `LinearProblem`.
    """

    def __init__(
        self,
        mesh,
        degree,
        kind="nest",
        *,
        reduced=False,
        viscosity=1.0,
        load=None,
        factors=(1, 1, 1),
        slip=None,
        extra=None,
        **options,
    ):
        dim = mesh.topology.dim
        self.kind, self.viscosity = kind, fem.Constant(mesh, viscosity)
        fields = [elements.stress(dim, degree), elements.stream(dim, degree, reduced)]
        fields += [elements.gauge(dim, degree, reduced)] if dim == 3 else []
        if kind == "mixed":
            self.whole = fem.functionspace(mesh, basix.ufl.mixed_element(fields))
            self.spaces = [self.whole.sub(i) for i in range(dim)]
        else:
            self.spaces = [fem.functionspace(mesh, element) for element in fields]
            self.whole = ufl.MixedFunctionSpace(*self.spaces)
        trial, test = ufl.TrialFunctions(self.whole), ufl.TestFunctions(self.whole)

        sigma, tau = forms.physical_stress(trial[0]), forms.physical_stress(test[0])
        psi, phi = trial[1], test[1]
        rule = {"degree": 2 * degree + 2 * (mesh.geometry.cmaps[0].degree - 1)}
        b = {"dx": ufl.dx(**rule), "ds": ufl.ds(**rule), "dS": ufl.dS(**rule)}
        if dim == 3:  # the other way to write the facet terms, which is far cheaper
            pairs = np.argwhere(np.ones((mesh.topology.index_map(3).size_local, 4)))
            sides = [(0, pairs.astype(np.int32).ravel())]
            b |= {"ds": ufl.Measure("ds", mesh, subdomain_data=sides)(0, **rule), "dS": None}
        first, second, third = (fem.Constant(mesh, float(factor)) for factor in factors)
        a = first * forms.a(sigma, tau, self.viscosity, dx=b["dx"])
        a += first * forms.b(tau, forms.curl(psi), **b)
        a += second * forms.b(sigma, forms.curl(phi), **b)
        if dim == 3:
            a += second * forms.gauge(phi, trial[2], dx=b["dx"])
            a += third * forms.gauge(psi, test[2], dx=b["dx"])
        if extra is not None:
            a += extra(psi, phi)
        right = load(tau, phi) if load else -forms.load(swirl(mesh), forms.curl(phi))
        right = second * right
        if kind != "mixed":
            a = [list(row) for row in ufl.extract_blocks(a)]
            right = [*ufl.extract_blocks(right), None, None][:dim]
            for i in range(dim):
                if a[i][i] is None:
                    a[i][i] = ufl.ZeroBaseForm((test[i], trial[i]))
                if right[i] is None or right[i].empty():
                    right[i] = ufl.ZeroBaseForm((test[i],))

        mesh.topology.create_connectivity(dim - 1, dim)
        boundary = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        self.bcs = [self.condition(i, boundary) for i in range(1, dim)]
        self.bcs += [] if slip is None else [self.condition(0, slip)]
        self.problem = LinearProblem(
            compiled(a),
            compiled(right),
            u=fem.Function(self.whole) if kind == "mixed" else list(map(fem.Function, self.spaces)),
            bcs=self.bcs,
            kind=None if kind == "mixed" else kind,
            petsc_options_prefix="mine_",
            **options,
        )
        self.ksp = self.problem.solver

    def condition(self, field, facets):
        """Hold one field at zero on the facets."""
        space, dim = self.spaces[field], len(self.spaces)
        if self.kind != "mixed":
            dofs = fem.locate_dofs_topological(space, dim - 1, facets)
            return fem.dirichletbc(fem.Function(space), dofs)
        alone, _ = space.collapse()
        dofs = fem.locate_dofs_topological((space, alone), dim - 1, facets)
        return fem.dirichletbc(fem.Function(alone), dofs, space)

    def precondition(self, **options):
        precondition(self.ksp, self.spaces, self.bcs, viscosity=self.viscosity, **options)
        return self

    def solve(self):
        """The stored stress, psi and in 3D the multiplier."""
        solution = self.problem.solve()
        if self.kind == "mixed":
            return [solution.sub(i).collapse() for i in range(len(self.spaces))]
        return solution
