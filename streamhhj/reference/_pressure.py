"""The pressure's free constants, and its recovery from a stress."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.core.expr import Expr

from streamhhj import elements, forms
from streamhhj.parallel import total
from streamhhj.reference._assembly import Assembler
from streamhhj.reference._direct import solve_system


def by_component(assembler: Assembler, values: NDArray) -> NDArray[np.float64]:
    """Sum an array (owned cells, any) over each connected component."""
    topology = assembler.topology
    sums = np.bincount(topology.component, values.sum(axis=1), topology.components)
    return total(assembler.mesh.comm, sums)


def pinned(assembler: Assembler, space: fem.FunctionSpace, closed: NDArray[np.bool_]) -> NDArray:
    """One unknown of the last field, the pressure, on each closed component."""
    comm = assembler.mesh.comm
    present, cells = np.unique(assembler.topology.component, return_index=True)
    ranks = np.full(len(closed), comm.size)
    ranks[present] = comm.rank
    mine = closed & (total(comm, ranks, MPI.MIN) == comm.rank)
    return assembler.cell_dofs(space, space.num_sub_spaces - 1)[cells[mine[present]], 0]


def centred(assembler: Assembler, p: fem.Function, closed: NDArray, factor: float) -> fem.Function:
    """`factor` times p, less its mean on each closed component."""
    pressure = assembler.interpolate(p, elements.pressure(assembler.dim, assembler.degree))
    space, component = pressure.function_space, assembler.topology.component
    dofs = space.dofmap.list[: len(component)]
    weights = assembler.vector(space, [ufl.TestFunction(space) * assembler.dx])[dofs]
    values = factor * pressure.x.array[dofs]
    mean = by_component(assembler, weights * values) / by_component(assembler, weights)
    pressure.x.array[dofs] = values - np.where(closed, mean, 0.0)[component, None]
    pressure.x.scatter_forward()
    return pressure


def recover(assembler: Assembler, sigma: Expr, force: Expr | None) -> fem.Function:
    """The pressure in a domain with walls all round.

    The pressure equation has more equations than unknowns, but they are consistent. It is solved in
    the least-squares sense, with its residual w, which is zero, as a second unknown.
    """
    dim, degree, dx = assembler.dim, assembler.degree, assembler.dx
    fields = [elements.velocity(dim, degree), elements.pressure(dim, degree)]
    space = assembler.space(basix.ufl.mixed_element(fields))
    (w, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    dx_load = dx if force is None else assembler.dx_for(force)
    left, right = forms.pressure_equation(p, v, sigma, force, dx_load=dx_load, **assembler.operator)
    form = forms.mass(w, v, dx=dx) + left + forms.divergence(w, q, dx=dx)

    closed = np.ones(assembler.topology.components, dtype=bool)
    fixed = assembler.on_facets(space, 0, assembler.topology.boundary)
    fixed[pinned(assembler, space, closed)] = True
    solution = solve_system(assembler, space, form, assembler.vector(space, [right]), fixed)
    return centred(assembler, solution.sub(1), closed, 1.0)
