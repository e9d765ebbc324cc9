"""How a problem is to be solved, and checks of its plain numbers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from streamhhj.errors import InputError

MAX_DEGREE = 8


@dataclass(frozen=True)
class Solver:
    """The choice of linear solver.

    Args:
        name: "direct", "iterative", or "auto" for whichever is expected to be faster.
        tolerance: The largest true residual, in the preconditioner's norm, relative to the
            solution's energy norm. The direct solver goes on to round-off.
        petsc: PETSc options, without the dash; `True` sets a flag.
    """

    name: str = "auto"
    tolerance: float = 1e-8
    petsc: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.name not in ("auto", "direct", "iterative"):
            raise InputError(f"There is no solver {self.name!r}. Use auto, direct or iterative.")
        if positive("tolerance", self.tolerance) >= 1:
            raise InputError(f"The tolerance is {self.tolerance}. Give one below 1, such as 1e-8.")


def positive(name: str, value: Any) -> float:
    """A finite number above zero, from a number or a DOLFINx Constant."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(f"The {name} must be one number, not {value!r}.") from None
    if not (math.isfinite(number) and number > 0):
        raise InputError(f"The {name} is {number}. Give a finite number above zero.")
    return number


def checked_degree(degree: Any) -> int:
    if not isinstance(degree, Integral) or not 2 <= int(degree) <= MAX_DEGREE:
        raise InputError(f"The degree is {degree!r}. Give a whole number from 2 to {MAX_DEGREE}.")
    return int(degree)
