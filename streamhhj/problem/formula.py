"""Formulas in x, y, z and t. They are parsed, and never run as Python."""

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamhhj.errors import InputError
from streamhhj.problem.formula_parser import NAME, RESERVED, Parser, excerpt
from streamhhj.problem.formula_program import SHEAR_RATE, VARIABLES, Program

__all__ = ["Formula"]


class Formula:
    """A scalar field such as "4*U*y*(1 - y)", or a condition such as "0 < x < 1 and y > 0".

    Args:
        text: The formula.
        parameters: Further names that it may use, each a number or another formula.
        name: What error messages call it.

    Attributes:
        degree: Its polynomial degree in x, y and z, or None if it is not a polynomial.
        variables: Those of x, y, z, t and shear_rate on which it depends.
        parameters: The names of the parameters that the text uses.
        depends_on_time: Whether t is among the variables.
        is_condition: Whether its values are true and false, not numbers.
        program: The parsed form, which the solver evaluates. Its layout may change.
    """

    def __init__(
        self,
        text: str,
        parameters: "Mapping[str, float | Formula] | None" = None,
        *,
        name: str = "formula",
    ) -> None:
        if not isinstance(text, str):
            raise InputError(f"{name} must be text, not {type(text).__name__}.")
        self.text, self.name = text, name
        known = {key: _parameter(key, value) for key, value in (parameters or {}).items()}
        parser = Parser(text, known, name)
        self.program = parser.parse()
        self.degree = self.program.degree()
        self.variables = self.program.variables
        self.parameters = frozenset(parser.used)
        self.depends_on_time = "t" in self.variables
        self.is_condition = self.program.is_condition
        if not self.variables:
            self(np.zeros((3, 1)))  # refuses a constant that is not finite

    def __call__(self, x: ArrayLike, t: float = 0.0) -> NDArray[Any]:
        """The values (n,) at the points x (3, n). One that is not finite is an InputError."""
        if SHEAR_RATE in self.variables:
            raise InputError(f"{self.name} depends on {SHEAR_RATE}, as only a viscosity may.")
        points = np.asarray(x, dtype=np.float64)
        if points.ndim != 2 or len(points) not in (2, 3):
            raise InputError(f"{self.name} takes points of shape (3, n), not {points.shape}.")
        if len(points) == 2:
            points = np.vstack([points, np.zeros_like(points[0])])
        values = self.program.run(points, t)
        finite = np.isfinite(values)
        if not finite.all():
            first = finite.argmin()
            raise InputError(
                f"{self.name} is not finite: {excerpt(self.text)} gives {values[first]}"
                f"{self._place(points[:, first], t)}. Look for a division by zero, an overflow, "
                "or a root or logarithm of a negative number."
            )
        return values

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def _place(self, point: NDArray[np.float64], t: float) -> str:
        """Words such as " at x = 1, t = 2", with only the variables that the formula uses."""
        values = dict(zip(VARIABLES, (*point, t), strict=True))
        used = [f"{name} = {values[name]:g}" for name in VARIABLES if name in self.variables]
        return " at " + ", ".join(used) if used else ""


def check_parameter_name(name: str) -> None:
    """Raise `InputError` unless a formula could refer to a parameter by this name."""
    if not isinstance(name, str) or not re.fullmatch(NAME, name):
        raise InputError(
            f"parameters.{name}: a formula could not use this name. "
            "Make it of letters, digits and underscores, with no digit first."
        )
    if name in RESERVED or name.lower() in ("and", "or", "not"):
        raise InputError(f"parameters.{name}: formulas reserve the name {name}. Choose another.")


def _parameter(name: str, value: float | Formula) -> float | Program:
    """A parameter's value as the parser takes it, with its name and value checked."""
    check_parameter_name(name)
    if isinstance(value, Formula):
        return value.program
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"parameters.{name} must be a finite number or a Formula, not {value!r}.")
    return float(value)
