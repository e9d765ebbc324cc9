"""The stream-function systems, with walls all round.

    a(sigma, tau) + b(tau, curl psi) = 0
    b(sigma, curl phi) + gauge(phi, lambda) = -(f, curl phi)
    gauge(psi, mu) = 0

The gauge is there in 3D only. The classical method has a symmetric, normal-normal continuous matrix
and its own b. The unknown is the stress over the viscosity, so the matrix is that of viscosity one.
"""

import basix.ufl
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from streamhhj import elements, forms
from streamhhj.errors import InputError
from streamhhj.reference._assembly import Assembler
from streamhhj.reference._data import Fields
from streamhhj.reference._direct import solve_system
from streamhhj.reference._pressure import recover
from streamhhj.reference._topology import has_holes


def solve_stream(
    assembler: Assembler, viscosity: fem.Constant, force: Expr | None, classical: bool
) -> Fields:
    """Solve the `hhj` system if `classical`, else the `mixed` one."""
    mesh, dim, degree, dx = assembler.mesh, assembler.dim, assembler.degree, assembler.dx
    if has_holes(mesh, assembler.topology):
        raise InputError(
            "The mesh has a hole, a handle or a cavity, and the paper's stream-function systems "
            "allow none. Use the formulation mcs or hybrid."
        )

    fields = [
        basix.ufl.element("HHJ", "triangle", degree - 1)
        if classical
        else elements.stress(dim, degree),
        elements.stream(dim, degree),
        *([elements.gauge(dim, degree)] if dim == 3 else []),
    ]
    space = assembler.space(basix.ufl.mixed_element(fields))
    trial, test = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    as_stress = forms.hhj_stress if classical else forms.physical_stress

    form = forms.a(as_stress(trial[0]), as_stress(test[0]), dx=dx)
    for one, other in (trial, test), (test, trial):
        if classical:
            form += forms.b_hhj(one[0], other[1], **assembler.operator)
        else:
            form += forms.b(as_stress(one[0]), forms.curl(other[1]), **assembler.operator)
        if dim == 3:
            form += forms.gauge(one[1], other[2], dx=assembler.dx_gauge)
    loads = []
    if force is not None:
        loads.append(
            forms.load(-force / viscosity, forms.curl(test[1]), dx=assembler.dx_for(force))
        )

    fixed = assembler.on_facets(space, 1, assembler.topology.boundary)
    if dim == 3:
        fixed |= assembler.on_facets(space, 2, assembler.topology.boundary)
    solution = solve_system(assembler, space, form, assembler.vector(space, loads), fixed)

    psi = assembler.interpolate(solution.sub(1), fields[1])
    sigma = viscosity * as_stress(ufl.split(solution)[0])
    with assembler.stopwatch.stage("pressure"):
        pressure = recover(assembler, sigma, force)
    return Fields(
        velocity=assembler.interpolate(forms.curl(psi), elements.velocity(dim, degree)),
        stress=assembler.stress(sigma),
        pressure=pressure,
        stream_function=psi,
        unknowns=mesh.comm.allreduce(int((~fixed).sum())),
        seconds=assembler.stopwatch.seconds,
    )
