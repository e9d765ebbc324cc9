"""The whole of a sample, solid included, and how it repeats."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Enclosure:
    """What a mean velocity, a porosity and a permeability refer to.

    Attributes:
        low, high: The corners of the bounding box.
        volume: That of one period, or of the box in directions that have none.
        translations: (periods, dim), linearly independent.
        closed_volume: That of the pores which the mesh leaves out.
    """

    low: Array
    high: Array
    volume: float
    translations: Array
    closed_volume: float = 0.0
