"""The stream-function systems, with walls all round.

    a(sigma, tau) + b(tau, curl psi) = 0
    b(sigma, curl phi) + gauge(phi, lambda) = -(f, curl phi)
    gauge(psi, mu) = 0

The gauge is there in 3D only. The classical method has a symmetric, normal-normal continuous matrix
and its own b. The unknown is the stress over the viscosity, so the matrix is that of viscosity one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import basix.ufl
import ufl
from basix.ufl import _ElementBase as Element
from dolfinx import fem
from ufl.core.expr import Expr

from streamhhj import elements, forms
from streamhhj.errors import InputError
from streamhhj.mesh.topology import betti_numbers
from streamhhj.problem.settings import Solver
from streamhhj.reference._assembly import Assembler
from streamhhj.reference._data import Fields
from streamhhj.reference._direct import solve_system
from streamhhj.reference._iterative import solve_blocks
from streamhhj.reference._pressure import recover


@dataclass(frozen=True)
class _Solution:
    stress: Expr  # as its element stores it, over the viscosity
    psi: fem.Function
    multiplier: fem.Function | None  # over the viscosity
    unknowns: int  # the free ones of this rank
    iterations: int = 1


@dataclass(frozen=True)
class _System:
    """The `hhj` system if `classical`, else the `mixed` one. `force` is over the viscosity."""

    assembler: Assembler
    force: Expr | None
    classical: bool

    @property
    def elements(self) -> list[Element]:
        dim, degree = self.assembler.dim, self.assembler.degree
        stream = elements.stream(dim, degree)
        if self.classical:
            return [basix.ufl.element("HHJ", "triangle", degree - 1), stream]
        gauge = [elements.gauge(dim, degree)] if dim == 3 else []
        return [elements.stress(dim, degree), stream, *gauge]

    def stress(self, stored: Expr) -> Expr:
        return forms.hhj_stress(stored) if self.classical else forms.physical_stress(stored)

    def mass(self, trial: Sequence[Expr], test: Sequence[Expr]) -> ufl.Form:
        return forms.a(self.stress(trial[0]), self.stress(test[0]), dx=self.assembler.dx)

    def couplings(self, trial: Sequence[Expr], test: Sequence[Expr]) -> list[ufl.Form]:
        """The terms of the second equation. The other equations hold their transposes."""
        measures = self.assembler.operator
        if self.classical:
            return [forms.b_hhj(trial[0], test[1], **measures)]
        viscous = forms.b(self.stress(trial[0]), forms.curl(test[1]), **measures)
        if self.assembler.dim == 2:
            return [viscous]
        return [viscous, forms.gauge(test[1], trial[2], dx=self.assembler.dx_gauge)]

    def loads(self, phi: Expr) -> list[ufl.Form]:
        if self.force is None:
            return []
        return [forms.load(-self.force, forms.curl(phi), dx=self.assembler.dx_for(self.force))]


def solve_stream(
    assembler: Assembler,
    viscosity: fem.Constant,
    force: Expr | None,
    classical: bool,
    solver: Solver,
) -> Fields:
    """Solve the `hhj` system if `classical`, else the `mixed` one."""
    betti = betti_numbers(assembler.mesh)
    if betti.holes or betti.cavities:
        raise InputError(
            "The mesh has a hole, a handle or a cavity, and the paper's stream-function systems "
            "allow none. Use the formulation mcs, or streamhhj.Stokes."
        )
    system = _System(assembler, None if force is None else force / viscosity, classical)
    iterative = solver.name == "iterative"
    solution = _as_blocks(system, solver) if iterative else _as_one_matrix(system)

    sigma = viscosity * system.stress(solution.stress)
    with assembler.stopwatch.stage("pressure"):
        pressure = recover(assembler, sigma, force, iterative)
    if solution.multiplier is not None:
        solution.multiplier.x.array[:] *= viscosity.value
    velocity = elements.velocity(assembler.dim, assembler.degree)
    return Fields(
        velocity=assembler.interpolate(forms.curl(solution.psi), velocity),
        stress=assembler.stress(sigma),
        pressure=pressure,
        stream_function=solution.psi,
        unknowns=assembler.mesh.comm.allreduce(solution.unknowns),
        seconds=assembler.stopwatch.seconds,
        iterations=solution.iterations,
        multiplier=solution.multiplier,
    )


def _as_one_matrix(system: _System) -> _Solution:
    """On a mixed element, by a factorisation."""
    assembler, boundary = system.assembler, system.assembler.topology.boundary
    space = assembler.space(basix.ufl.mixed_element(system.elements))
    trial, test = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    couplings = system.couplings(trial, test) + system.couplings(test, trial)
    form = sum(couplings, system.mass(trial, test))

    fixed = assembler.on_facets(space, 1, boundary)
    if assembler.dim == 3:
        fixed |= assembler.on_facets(space, 2, boundary)
    right = assembler.vector(space, system.loads(test[1]))
    solution = solve_system(assembler, space, form, right, fixed)
    psi = assembler.interpolate(solution.sub(1), system.elements[1])
    multiplier = None
    if assembler.dim == 3:
        multiplier = assembler.interpolate(solution.sub(2), system.elements[2])
    return _Solution(ufl.split(solution)[0], psi, multiplier, int((~fixed).sum()))


def _as_blocks(system: _System, solver: Solver) -> _Solution:
    """On a space for each field, under the block preconditioner."""
    assembler = system.assembler
    spaces = [assembler.space(element) for element in system.elements]
    trial = [ufl.TrialFunction(space) for space in spaces]
    test = [ufl.TestFunction(space) for space in spaces]
    bcs = [assembler.walls(space) for space in spaces[1:]]

    mass = assembler.matrix(system.mass(trial, test))
    couplings = [assembler.matrix(form, bcs) for form in system.couplings(trial, test)]
    load = assembler.vector(spaces[1], system.loads(test[1]))
    fields, steps = solve_blocks(assembler, spaces, bcs, mass, couplings, load, solver)
    multiplier = fields[2] if assembler.dim == 3 else None
    owned = sum(space.dofmap.index_map.size_local for space in spaces)
    fixed = sum(bc.dof_indices()[1] for bc in bcs)
    return _Solution(fields[0], fields[1], multiplier, owned - fixed, steps)
