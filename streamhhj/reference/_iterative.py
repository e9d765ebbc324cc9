"""The `mixed` system as a PETSc nest, solved as any user of `streamhhj.precondition` would."""

from collections.abc import Sequence
from contextlib import ExitStack

from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from streamhhj.blocks import precondition
from streamhhj.errors import ConvergenceError
from streamhhj.problem.settings import Solver
from streamhhj.reference._assembly import Assembler
from streamhhj.solver.options import PREFIX


def solve_blocks(
    assembler: Assembler,
    spaces: Sequence[fem.FunctionSpace],
    bcs: Sequence[fem.DirichletBC],
    mass: PETSc.Mat,
    couplings: Sequence[PETSc.Mat],
    load: NDArray,
    solver: Solver,
) -> tuple[list[fem.Function], int]:
    """A function for each space, and the number of outer steps.

    `mass` is the stress block for viscosity one. `couplings` and `load` are the blocks and the
    owned right side of the second equation. The matrices are destroyed.
    """
    comm, stage = assembler.mesh.comm, assembler.stopwatch.stage
    blocks: list[list[PETSc.Mat | None]] = [[None for _ in spaces] for _ in spaces]
    blocks[0][0] = mass
    for field, coupling in zip((0, 2), couplings, strict=False):
        blocks[1][field] = coupling
        blocks[field][1] = PETSc.Mat().createTranspose(coupling)
    matrix = PETSc.Mat().createNest(blocks, comm=comm)
    sizes = [space.dofmap.index_map.size_local for space in spaces]
    parts = [PETSc.Vec().createMPI((size, None), comm=comm) for size in sizes]
    parts[1].array[:] = load
    fixed, owned = bcs[0].dof_indices()
    parts[1].array[fixed[:owned]] = 0
    right = PETSc.Vec().createNest(parts, comm=comm)
    x = right.duplicate()

    ksp = PETSc.KSP().create(comm)
    with ExitStack() as cleanup, stage("solve"):
        for made in filter(None, [ksp, matrix, *(block for row in blocks for block in row)]):
            cleanup.callback(made.destroy)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix)
        options = {"ksp_rtol": solver.tolerance, **solver.petsc}
        precondition(ksp, spaces, bcs, viscosity=1, petsc_options=options)
        ksp.solve(right, x)
        steps = ksp.its
        if ksp.is_diverged:
            raise ConvergenceError(
                f"The iterative solver did not converge in {steps} steps. Check that the data are "
                'finite and that no cell is flat, or try the solver "direct".'
            )
    solution = zip(spaces, x.getNestSubVecs(), strict=True)
    return [assembler.function(space, part.array) for space, part in solution], steps
