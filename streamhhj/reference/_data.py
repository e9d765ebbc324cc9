"""What goes into a reference solve, and what comes out."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr


@dataclass(frozen=True)
class Condition:
    """A condition on some boundary facets (local indices; ghosts may be among them).

    velocity   u = value
    pressure   mu du/dn - p n = -value n
    slip       u.n = 0 and sigma_nt = 0, which is no shear on flat walls only

    No value means zero. Every rank gives the same kinds and values in the same order.
    """

    kind: Literal["velocity", "pressure", "slip"]
    facets: NDArray[np.int32]
    value: Expr | None = None


@dataclass(frozen=True)
class Fields:
    """A discrete solution of degree k."""

    velocity: fem.Function
    """In `elements.velocity`."""
    stress: fem.Function
    """mu grad u as a discontinuous matrix of degree k-1; an interpolant on curved cells."""
    pressure: fem.Function
    """In `elements.pressure`, with mean zero on each component that has no open boundary."""
    stream_function: fem.Function | None
    """In `elements.stream`. None for `mcs`."""
    unknowns: int
    """The free unknowns of the main system."""
    seconds: dict[str, float]
    """Wall time, by the stages of `progress.STAGES`."""
    iterations: int = 1
    """The outer steps of the iterative solver, or 1 for the direct one."""
    multiplier: fem.Function | None = None
    """In `elements.gauge`, for `mixed` in 3D. A force does no work on gradients, so it is zero."""
