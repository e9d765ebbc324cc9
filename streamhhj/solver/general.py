"""The two-level method for operators that are not symmetric: Jacobians, and users' terms.

It is `two_level`'s, with both levels built from the operator itself:

    x = S b,    x += C (b - A x),    x += S' (b - A x),

where S and S' sweep over the patches in opposite orders.
"""

from collections.abc import Iterable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from streamhhj import native
from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.full_matrices import FullMatrices
from streamhhj.discretisation.nonlinear import JacobianBlocks
from streamhhj.discretisation.space import StreamSpace
from streamhhj.solver.general_auxiliary import GeneralAuxiliary
from streamhhj.solver.general_matrices import GeneralMatrices, WholeVectors
from streamhhj.solver.general_smoother import GeneralSmoother
from streamhhj.solver.options import Options, view_inside
from streamhhj.solver.patches import Patches


class GeneralTwoLevel:
    """An operator on whole vectors, and its preconditioner, also as a PETSc Python context.

    Its `linear` part is the (cells, n, n) matrices on all the cells' unknowns, or on those of their
    facets if the bubbles are condensed. Call `update` first. All methods are collective.
    """

    def __init__(self, space: StreamSpace, linear: Array, options: Options) -> None:
        native.prepare(space.comm, "general", "products")
        patches, size = Patches(space), linear.shape[1]
        self.vectors = WholeVectors(space, size - space.basis.sides * space.basis.block)
        self._matrices = GeneralMatrices(space, patches, linear)
        self._smoother = GeneralSmoother(self.vectors, patches, self._matrices)
        self._auxiliary = GeneralAuxiliary(space, options)
        self._sweeps = int(options.get("smoother_ksp_max_it", 1))
        self._change = self._matrices.broken_zeros()
        self._last: Array | None = None  # the vector whose image the smoother holds

    @classmethod
    def condensed(
        cls, space: StreamSpace, matrices: FullMatrices, options: Options
    ) -> "GeneralTwoLevel":
        """The preconditioner of a linear problem, on stream vectors."""
        facet_unknowns = np.arange(space.basis.bubbles, space.basis.size)
        two_level = cls(space, matrices.dense(facet_unknowns), options)
        two_level.update()
        return two_level

    def update(
        self, terms: Iterable[JacobianBlocks] = (), unit: float = 1.0, rebuild: bool = True
    ) -> None:
        """Set the operator to its linear part plus the terms over `unit`; factorise its patches.

        The correction costs more to set up, so the last one stays unless `rebuild`.
        """
        self._matrices.fill(terms, unit)
        self._smoother.factorise()
        self._last = None
        if rebuild:
            self._auxiliary.update(self._matrices)

    def multiply(self, x: Array) -> Array:
        """A x. Straight after `precondition`, for its result, this costs next to nothing."""
        image, last, self._last = self._smoother.image, self._last, None
        is_known = last is not None and np.array_equal(x, last)
        if not self.vectors.space.comm.allreduce(is_known, op=MPI.LAND):
            image.fill(0)
            self._add_product(x)
        return self.vectors.collect(image)

    def precondition(self, load: Array) -> Array:
        """An approximation of A^-1 load."""
        smoother, vectors = self._smoother, self.vectors
        smoother.start(load)
        for _ in range(self._sweeps):
            smoother.sweep(backward=False)
        residual, x = load - vectors.collect(smoother.image), np.zeros_like(load)
        self._auxiliary.correct(vectors.split(residual)[0], vectors.split(x)[0])
        self._add_product(x)
        for _ in range(self._sweeps):
            smoother.sweep(backward=True)
        smoother.finish(x)
        self._last = x
        return x

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array_w[:] = self.precondition(b.array_r)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        title = "LU on ridge patches, before and after a correction from P1 potentials:"
        view_inside(viewer, title, self._auxiliary.ksp)

    def _add_product(self, x: Array) -> None:
        self.vectors.spread(x, self._change)
        self._matrices.add_product(self._change, self._smoother.image)
