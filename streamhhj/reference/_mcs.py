"""The mass-conserving mixed stress system, in velocity and pressure.

    a(sigma, tau) + b(tau, u) = <tau_nt, g> where the velocity is g
    b(sigma, v) - (drag u, v) + (p, div v) = -(f, v) + <P, v.n> where the pressure is P
    (div u, q) = 0

The moments of u.n are fixed except on open boundaries, and sigma_nt is zero on open and slip
boundaries. Stress and pressure are divided by the viscosity, so that units do not reach the matrix.
"""

from collections.abc import Sequence

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from streamhhj import elements, forms
from streamhhj.errors import InputError
from streamhhj.parallel import total
from streamhhj.reference._assembly import Assembler
from streamhhj.reference._data import Condition, Fields
from streamhhj.reference._direct import solve_system
from streamhhj.reference._pressure import by_component, centred, pinned_cells

type Given = list[tuple[Expr, ufl.Measure]]


def _facets(conditions: Sequence[Condition], *kinds: str) -> NDArray[np.int32]:
    chosen = [condition.facets for condition in conditions if condition.kind in kinds]
    return np.sort(np.concatenate([np.zeros(0, dtype=np.int32), *chosen]))


def _given(assembler: Assembler, conditions: Sequence[Condition], kind: str) -> Given:
    return [
        (condition.value, assembler.ds_for(condition.value, part))
        for part, condition in enumerate(conditions)
        if condition.kind == kind and condition.value is not None
    ]


def _check_balance(assembler: Assembler, velocities: Given, closed: NDArray[np.bool_]) -> None:
    """Refuse velocities that bring a net flux into a closed component."""
    mesh = assembler.mesh
    space = assembler.space(basix.ufl.element("DG", mesh.basix_cell(), 0))
    q, n = ufl.TestFunction(space), ufl.FacetNormal(mesh)
    dofs = space.dofmap.list[: len(assembler.topology.component)]
    net, gross = (
        by_component(assembler, assembler.vector(space, terms)[dofs])
        for terms in (
            [ufl.dot(g, n) * q * ds for g, ds in velocities],
            [ufl.sqrt(ufl.dot(g, g)) * q * ds for g, ds in velocities],
        )
    )
    for flux in net[closed & (np.abs(net) > 1e-10 * gross)]:
        raise InputError(
            f"The velocities carry a net flux of {flux:.3g} out of a part of the domain that has "
            "no open boundary. Balance them, or give a pressure somewhere."
        )


def solve_mcs(
    assembler: Assembler,
    viscosity: fem.Constant,
    force: Expr | None,
    conditions: Sequence[Condition],
    drag: Expr | None,
) -> Fields:
    """Solve the system. The facets of the conditions are the assembler's parts."""
    mesh, topology, dx = assembler.mesh, assembler.topology, assembler.dx
    factories = (elements.stress, elements.velocity, elements.pressure)
    fields = [factory(assembler.dim, assembler.degree) for factory in factories]
    space = assembler.space(basix.ufl.mixed_element(fields))
    (sigma, u, p), (tau, v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    sigma, tau = forms.physical_stress(sigma), forms.physical_stress(tau)
    n = ufl.FacetNormal(mesh)

    outlets = _facets(conditions, "pressure")
    has_outlet = np.isin(topology.cell_facets, outlets)
    closed = by_component(assembler, has_outlet) == 0
    velocities = _given(assembler, conditions, "velocity")
    _check_balance(assembler, velocities, closed)

    form = forms.a(sigma, tau, dx=dx)
    form += forms.b(tau, u, **assembler.operator) + forms.b(sigma, v, **assembler.operator)
    form += forms.divergence(v, p, dx=dx) + forms.divergence(u, q, dx=dx)
    if drag is not None:
        form -= forms.mass(u, v, drag / viscosity, dx=assembler.dx_for(drag, factors=2))

    loads = [forms.boundary_velocity(g, tau, ds=ds) for g, ds in velocities]
    for value, ds in _given(assembler, conditions, "pressure"):
        loads.append(value / viscosity * ufl.dot(v, n) * ds)
    if force is not None:
        loads.append(forms.load(-force / viscosity, v, dx=assembler.dx_for(force)))

    # On its own facet, v.n times the facet's Jacobian is the orthonormal polynomial of v's moment.
    legendre = ufl.dot(v, n) * ufl.classes.FacetJacobianDeterminant(mesh)
    moments = assembler.vector(space, [ufl.dot(g, n) * legendre * ds for g, ds in velocities])
    prescribed = assembler.on_facets(space, 1, np.setdiff1d(topology.boundary, outlets))
    fixed = prescribed | assembler.on_facets(space, 0, _facets(conditions, "pressure", "slip"))
    fixed[assembler.cell_dofs(space, 2)[pinned_cells(assembler, closed), 0]] = True

    right = assembler.vector(space, loads)
    solution = solve_system(assembler, space, form, right, fixed, moments * prescribed)
    return Fields(
        velocity=assembler.interpolate(solution.sub(1), fields[1]),
        stress=assembler.stress(viscosity * forms.physical_stress(ufl.split(solution)[0])),
        pressure=centred(assembler, solution.sub(2), closed, float(viscosity)),
        stream_function=None,
        unknowns=int(total(mesh.comm, (~fixed).sum())),
        seconds=assembler.stopwatch.seconds,
    )
