"""The block factorisation of the paper's system

    [M  B^T  0] [sigma ]   [g]
    [B  0    G] [psi   ] = [f]
    [0  G^T  0] [lambda]   [h]

With the discrete gradient D, the Laplacian L = D^T G and the Schur complement S = B M^-1 B^T:

    1. M sigma = g  and  L lambda = D^T f
    2. -S psi = f - B sigma - G lambda
    3. M d = -B^T psi  and  L q = h - G^T psi;  add d to sigma, and D q to psi

With exact solves this is the inverse. In 2D there is no gauge.
"""

import numpy as np

from streamhhj.blocks.algebra import anywhere, dot, noise
from streamhhj.blocks.gauge import Gradient, Poisson
from streamhhj.blocks.schur import Schur
from streamhhj.blocks.stress import StressMass
from streamhhj.blocks.system import BlockSystem
from streamhhj.discretisation.basis import Array
from streamhhj.errors import InputError
from streamhhj.solver.options import Options

# Of each block, on a mesh of up to so many cells across: the outer iteration gains about that much
# in a step. The blocks leave rough errors, whose residuals grow as the mesh is refined. So on finer
# meshes the tolerance shrinks in proportion, and the number of outer steps stays.
_TOLERANCE, _CELLS_ACROSS = 5e-4, 8
# The viscosity is a ratio of energies, whose error is only the square of this tolerance.
_MEASURING = 0.03


class BlockFactorisation:
    """An approximate inverse of one assembled matrix. `gradient` is None in 2D. Collective.

    Attributes:
        viscosity: The matrix's Schur complement over that of viscosity one. It is negative if the
            system has the opposite sign.
        tolerance: The blocks' default relative tolerance.
        solvers: The PETSc solver of each block, by the name in its prefix.
    """

    def __init__(
        self, system: BlockSystem, schur: Schur, gradient: Gradient | None, options: Options
    ) -> None:
        self._system, self._schur, self._options = system, schur, options
        self._mass = StressMass(system, options)
        self.solvers = {"stress": self._mass.ksp, "stream": schur.ksp}
        self._poisson = None
        if gradient is not None:
            self._poisson = Poisson(system, gradient, options)
            self.solvers["gauge"] = self._poisson.ksp
        self.tolerance = _TOLERANCE * min(1, _CELLS_ACROSS / system.layout.cells_across)
        self.set_tolerance(_MEASURING)
        self.viscosity = self._measure_viscosity()
        self.set_tolerance(self.tolerance)

    def set_tolerance(self, tolerance: float) -> None:
        """Set the relative tolerance of each block for which the user has given none."""
        for name, ksp in self.solvers.items():
            ksp.setTolerances(rtol=float(self._options.get(f"{name}_ksp_rtol", tolerance)))

    def solve(self, right: Array) -> Array:
        """Steps 1 to 3, on this rank's rows."""
        system, layout, poisson = self._system, self._system.layout, self._poisson
        stress, stream, gauge = layout.stress, layout.stream, layout.gauge
        load = {block: right[block.rows] * ~block.fixed for block in layout.blocks}

        found = {stress: self._mass.solve(load[stress])}
        if gauge and poisson:
            found[gauge] = poisson.multiplier(load[stream])

        (balanced,) = system.times([stream], found)
        found[stream] = self._schur.solve(balanced - load[stream]) / self.viscosity

        on_stress, *on_gauge = system.times(layout.blocks[::2], {stream: found[stream]})
        found[stress] -= self._mass.solve(on_stress)
        if gauge and poisson:
            found[stream] += poisson.correction(load[gauge] - on_gauge[0])

        x = np.empty(layout.size)
        for block, values in found.items():
            x[block.rows] = values
        system.set_fixed(x, right)
        return x

    def _measure_viscosity(self) -> float:
        """psi . S psi for the user's S, over that for viscosity one, for a random psi."""
        system, comm = self._system, self._system.layout.comm
        stress, stream = system.layout.stress, system.layout.stream
        if not anywhere(comm, not stream.fixed.all()):
            return 1.0
        rough = noise(comm, len(stress.rows)) / np.sqrt(abs(system.diagonal[stress.rows]))
        (load,) = system.times([stream], {stress: rough})
        psi = self._schur.solve(load)
        sigma = self._mass.solve(*system.times([stress], {stream: psi}))
        energy = dot(comm, psi, *system.times([stream], {stress: sigma}))
        if energy == 0:
            raise InputError(
                "The matrix does not couple the stress and the stream function both ways. "
                "Assemble forms.b(tau, curl(psi)) and forms.b(sigma, curl(phi))."
            )
        return energy / dot(comm, psi, load)
