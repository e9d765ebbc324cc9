"""The pressure's free constants, and its recovery from a stress."""

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

from streamhhj import elements, forms
from streamhhj.blocks.algebra import product
from streamhhj.errors import ConvergenceError
from streamhhj.parallel import total
from streamhhj.reference._assembly import Assembler
from streamhhj.reference._direct import PREFIX
from streamhhj.solver import factorisation
from streamhhj.solver.options import POISSON, Options, solve_array


def by_component(assembler: Assembler, values: NDArray) -> NDArray[np.float64]:
    """Sum an array (owned cells, any) over each connected component."""
    topology = assembler.topology
    sums = np.bincount(topology.component, values.sum(axis=1), topology.components)
    return total(assembler.mesh.comm, sums)


def pinned_cells(assembler: Assembler, closed: NDArray[np.bool_]) -> NDArray[np.intp]:
    """This rank's share of one cell on each closed component, in which to fix the pressure."""
    comm = assembler.mesh.comm
    present, cells = np.unique(assembler.topology.component, return_index=True)
    ranks = np.full(len(closed), comm.size)
    ranks[present] = comm.rank
    mine = closed & (total(comm, ranks, MPI.MIN) == comm.rank)
    return cells[mine[present]]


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


def recover(assembler: Assembler, sigma: Expr, force: Expr | None, iterative: bool) -> fem.Function:
    """The pressure in a domain with walls all round.

    The pressure equation D p = r has more equations than unknowns, but they are consistent. So p
    solves D^T D p = D^T r. D does not depend on the cells' shapes, and D^T D is a graph Laplacian.
    """
    dim, degree, comm = assembler.dim, assembler.degree, assembler.mesh.comm
    velocities = assembler.space(elements.velocity(dim, degree))
    pressures = assembler.space(elements.pressure(dim, degree))
    p, v = ufl.TrialFunction(pressures), ufl.TestFunction(velocities)
    dx_load = assembler.dx if force is None else assembler.dx_for(force)
    left, right = forms.pressure_equation(p, v, sigma, force, dx_load=dx_load, **assembler.operator)

    gradient = assembler.matrix(left, [assembler.walls(velocities)])
    load = product(PETSc.Mat().createTranspose(gradient), assembler.vector(velocities, [right]))
    laplacian = gradient.transposeMatMult(gradient)
    closed = np.ones(assembler.topology.components, dtype=bool)
    pinned = pressures.dofmap.list[pinned_cells(assembler, closed), 0]
    laplacian.zeroRowsColumns((laplacian.owner_range[0] + pinned).astype(PETSc.IntType))
    load[pinned] = 0

    defaults = POISSON | {"ksp_rtol": 1e-13} if iterative else factorisation.cholesky(comm)
    solver = Options({}, PREFIX).ksp("pressure_", laplacian, defaults)
    values, failed = solve_array(solver, load), solver.is_diverged
    for finished in (solver, laplacian, gradient):
        finished.destroy()
    if failed:
        raise ConvergenceError("The solve for the pressure failed. Check that the data are finite.")
    return centred(assembler, assembler.function(pressures, values), closed, 1.0)
