"""A block preconditioner for the paper's system, as any DOLFINx program assembles it.

The modules, from the top down:

    setup           `precondition`, which puts it into a PETSc solver
    context         what happens at each of PETSc's set-ups, and round each solve
    weights         the norm in which the outer iteration converges
    factorisation   the block factorisation
    schur           its Schur complement, by the package's one stream solver
    embedding       from that solver's unknowns to the user's stream space
    projection      what makes a 3D load consistent for that solver
    stress, gauge   its mass and Poisson problems
    system          the assembled matrix, block by block
    layout          where each field lies in the system, and what is refused
    algebra         PETSc's matrices and vectors as NumPy arrays
"""

from streamhhj.blocks.setup import precondition

__all__ = ["precondition"]
