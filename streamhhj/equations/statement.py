"""A problem's arguments at one moment, and the choice of the stress."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamhhj.discretisation.basis import Basis, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.viscosity import Pieces, Viscosity, sample_viscosity
from streamhhj.errors import InputError
from streamhhj.problem.conditions import BoundaryCondition, Traction
from streamhhj.problem.data import Field
from streamhhj.problem.settings import Solver
from streamhhj.problem.viscosity import ShearLaw


@dataclass(frozen=True)
class Statement:
    """The arguments, checked. They mean what those of `Stokes` do; `regions` has their cells."""

    viscosity: Pieces
    stress: str
    density: float
    convected: bool
    force: Field
    drag: Field
    terms: Callable[..., Any] | None
    boundaries: Mapping[Any, BoundaryCondition]
    regions: Mapping[str, Indices]
    solver: Solver
    mean_velocity: Field | None = None

    @property
    def depends_on_shear(self) -> bool:
        return any(isinstance(data, ShearLaw) for _, data in self.viscosity)

    @property
    def viscosity_is_steady(self) -> bool:
        """Whether it is certain not to change during a run."""
        return all(data.steady for _, data in self.viscosity)

    def material(self, cells: Cells, basis: Basis, time: float) -> tuple[float, Viscosity | None]:
        """The `viscosity` and the `material` of a `Model` at this time. Collective."""
        tractions = [key for key, each in self.boundaries.items() if isinstance(each, Traction)]
        if tractions and self.stress == "gradient":
            raise _needs_symmetry(f"Boundary {tractions[0]!r} is a traction")
        if tractions and (cells.dim, basis.degree) == (3, 2):
            raise InputError(
                f"Boundary {tractions[0]!r} is a traction. At degree 2 in 3D, that leaves the "
                "symmetric stress with no unique flow. Use degree 3 or more."
            )
        must_be_symmetric = bool(tractions) or self.stress == "symmetric" or self.depends_on_shear

        (_, first), *others = self.viscosity
        is_number = isinstance(first, Field) and isinstance(first.value, np.ndarray) and not others
        if isinstance(first, Field) and is_number and not must_be_symmetric:
            return float(first.value[0]), None
        sampled = Viscosity(cells, basis, sample_viscosity(cells, basis, self.viscosity, time))
        if self.stress == "gradient" and (self.depends_on_shear or not sampled.is_uniform):
            raise _needs_symmetry("The viscosity is not uniform")
        return sampled.mean, sampled if must_be_symmetric or not sampled.is_uniform else None


def _needs_symmetry(cause: str) -> InputError:
    return InputError(
        f'{cause}, so the stress "gradient" would give the wrong equations. Leave the stress at '
        '"auto", or make it "symmetric".'
    )
