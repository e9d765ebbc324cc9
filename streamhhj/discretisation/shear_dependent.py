"""The viscous term N(u) = (2 mu E(u), E(v)) when mu depends on the shear rate of E(u).

It is the derivative of an energy, so its own derivative is symmetric, and couples no cells. That is
positive if the stress rises with the shear rate.
"""

import numpy as np

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.strain import Strains
from streamhhj.discretisation.symmetric import SymmetricViscous
from streamhhj.discretisation.viscosity import Pieces, Viscosity, sample_viscosity

DIFFERENCE = 1e-5  # the relative change of the shear rate that gives a law's slope
LEAST_INDEX = 1e-6  # of d log(stress) / d log(shear rate), to keep the derivative definite


class ShearDependent:
    """The term for the viscosity of these `pieces`. All methods are collective.

    They take (cells, size) unknowns. Shear rates and viscosities are (cells, points), at the
    points of the viscosity's rule.
    """

    def __init__(self, strains: Strains, pieces: Pieces) -> None:
        self.strains, self._pieces = strains, pieces
        self.cells, self.basis = strains.cells, strains.basis
        cells = self.cells
        for curved in cells.shapes:
            _ = strains.forms[curved].nonlinear
        self._maps = list(strains.maps(np.arange(cells.count)))
        self._volume_unit = cells.length**cells.dim  # the stored strain over the physical one

    def shear_rates(self, unknowns: Array) -> Array:
        """Those of the flow's strain."""
        rates = np.zeros((self.cells.count, self.strains.forms[False].point_count))
        for part in self._maps:
            forms = part.forms
            given = {forms.axes: part.axes, forms.strain: part.strain(unknowns) / self._volume_unit}
            rates[part.members] = forms.at_points(forms.nonlinear[0].on_cells(part.nodes, given))
        return rates

    def viscosity(self, rates: Array, time: float) -> Viscosity:
        """The law's values."""
        return Viscosity(self.cells, self.basis, self._law(rates, time))

    def exponents(self, rates: Array, time: float) -> Array:
        """d log(viscosity) / d log(shear rate), which is n - 1 for a power law."""
        above = self._law(rates * np.exp(DIFFERENCE), time)
        below = self._law(rates * np.exp(-DIFFERENCE), time)
        return np.maximum(np.log(above / below) / (2 * DIFFERENCE), LEAST_INDEX - 1)

    def load(self, unknowns: Array, viscosity: Viscosity) -> Array:
        """N(u), in physical units: (cells, load size)."""
        load = np.zeros((self.cells.count, self.basis.load_size))
        for part in self._maps:
            given = {
                part.forms.axes: part.axes,
                part.forms.strain: part.strain(unknowns) / self._volume_unit,
                part.forms.viscosity: viscosity.values[part.members],
            }
            moments = part.forms.nonlinear[1].on_cells(part.nodes, given)
            load[part.members] = (part.matrix @ moments[:, :, None])[..., 0]
        return load

    def derivative(
        self, unknowns: Array, viscosity: Array, exponents: Array, rates: Array, floor: float
    ) -> list[tuple[Indices, Array]]:
        """N's matrices, as `SymmetricViscous` has them, for a law with these values and exponents.

        `rates` are the flow's, with the `floor`.
        """
        blocks = []
        for part in self._maps:
            forms, members = part.forms, part.members
            given = {
                forms.axes: part.axes,
                forms.strain: part.strain(unknowns) / self._volume_unit,
                forms.viscosity: viscosity[members] * (1 - exponents[members]),
                forms.slope: viscosity[members] * exponents[members] / rates[members],
                forms.floor: np.full((len(members), 1), floor),
            }
            tensors = forms.nonlinear[2].on_cells(part.nodes, given)
            blocks.append((members, part.on_unknowns(tensors, self.basis.size)))
        return blocks

    def _law(self, rates: Array, time: float) -> Array:
        return sample_viscosity(self.cells, self.basis, self._pieces, time, rates)


class Tangent(SymmetricViscous):
    """The viscous term with the `blocks` of `ShearDependent.derivative`, in `reference` units."""

    def __init__(
        self,
        strains: Strains,
        viscosity: Viscosity,
        reference: float,
        blocks: list[tuple[Indices, Array]],
    ) -> None:
        super().__init__(strains, viscosity, reference)
        self._given = blocks

    def fill(self, matrices: CellMatrices) -> None:
        self._replace(matrices, self._given)

    def load(self, unknowns: Array) -> Array:
        """The matrices times (cells, size) unknowns, in physical units: (cells, load size)."""
        cells, basis = self.strains.cells, self.strains.basis
        load = np.zeros((cells.count, basis.load_size))
        for members, blocks in self._given:
            load[members] = (blocks @ unknowns[members, :, None])[..., 0]
        return self.reference / cells.length**cells.dim * load
