"""The viscosity as users give it: any data, or a law in the shear rate."""

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.problem.data import Array, Field, Sampler
from streamhhj.problem.formula import Formula
from streamhhj.problem.formula_program import SHEAR_RATE
from streamhhj.problem.settings import positive
from streamhhj.problem.ufl_data import CompiledExpression

STRESSES = ("auto", "gradient", "symmetric")


def as_viscosity(name: str, value: Any, mesh: dolfinx.mesh.Mesh) -> "Field | ShearLaw":
    """What the user gave, ready to be evaluated. A Constant is taken as it is now."""
    if isinstance(value, str):
        value = Formula(value, name=name)
    if isinstance(value, Formula) and SHEAR_RATE in value.variables:
        return ShearLaw(name, value, mesh)
    if SHEAR_RATE in _parameters(value):
        return ShearLaw(name, value, mesh)
    if isinstance(value, Formula) and not value.variables:
        value = value(np.zeros((3, 1)))[0]
    is_number = isinstance(value, Real | dolfinx.fem.Constant) or value is None
    if is_number or (isinstance(value, np.ndarray) and value.ndim == 0):
        value = positive(name, value)
    return Field(name, value, 1, mesh)


def _parameters(value: Any) -> dict[str, inspect.Parameter]:
    """Those of a Python function; none for any other value."""
    if isinstance(value, ufl.core.expr.Expr) or not callable(value):
        return {}
    try:
        return dict(inspect.signature(value).parameters)
    except (TypeError, ValueError):
        return {}


class ShearLaw:
    """A viscosity that depends on the shear rate: a Formula, or a function of `shear_rate`.

    The function may also take `x` and `t`. It is called with NumPy arrays if it gives numbers for
    those, and else once with UFL expressions.

    Attributes:
        steady: False, as for a `Field` that a program may change.
    """

    steady = False

    def __init__(self, name: str, law: Callable[..., Any], mesh: dolfinx.mesh.Mesh) -> None:
        self.name, self._law, self._mesh = name, law, mesh
        self._in_ufl: _UflLaw | None = None
        if isinstance(law, Formula):
            return
        self._names = []
        for parameter in _parameters(law).values():
            if parameter.name in (SHEAR_RATE, "x", "t", "time"):
                self._names.append(parameter.name)
            elif parameter.default is parameter.empty and "*" not in str(parameter):
                raise InputError(
                    f"The {name} has the parameter {parameter.name}. A function of shear_rate "
                    "may take x and t besides, and nothing else without a default."
                )
        self._takes_arrays = self._try_arrays()

    def sampler(self, points: Array, time: float, rates: Array) -> Sampler:
        """As `Field.sampler`, for the shear rates (owned cells, points). Nothing is checked."""
        if isinstance(self._law, Formula) or self._takes_arrays:
            return lambda cells, x: self._on_arrays(rates[cells], x, time)
        if self._in_ufl is None:
            self._in_ufl = _UflLaw(self.name, self._call, self._mesh, points)
        return self._in_ufl.sampler(time, rates)

    def _call(self, rate: Any, x: Any, time: Any) -> Any:
        """The user's function, with the arguments that it names."""
        arguments = {SHEAR_RATE: rate, "x": x, "t": time, "time": time}
        return self._law(**{name: arguments[name] for name in self._names})

    def _try_arrays(self) -> bool:
        """Whether the function gives numbers for arrays. If it is faulty, UFL will show that."""
        try:
            with np.errstate(all="ignore"):
                result = self._call(np.ones(2), np.zeros((3, 2)), 0.0)
        except Exception:
            return False
        return isinstance(result, Real) or (
            isinstance(result, np.ndarray) and result.dtype.kind in "fi"
        )

    def _on_arrays(self, rates: Array, x: Array, time: float) -> Array:
        """The values (1, cells, points) for rates (cells, points) at x (dim, cells, points)."""
        points = np.zeros((3, rates.size))
        points[: len(x)] = x.reshape(len(x), -1)
        with np.errstate(all="ignore"):
            if isinstance(self._law, Formula):
                program = self._law.program
                variables = program.variables_at(points, time) | {SHEAR_RATE: rates.ravel()}
                values = program.evaluate(variables)
            else:
                values = self._call(rates.ravel(), points, time)
        if np.shape(values) not in ((), (rates.size,)):
            raise InputError(f"The {self.name} must give one value for each shear rate.")
        return np.broadcast_to(values, rates.size).reshape(1, *rates.shape)


class _UflLaw:
    """A law in UFL, compiled for fixed reference `points`. Making it is collective."""

    def __init__(
        self, name: str, law: Callable[..., Any], mesh: dolfinx.mesh.Mesh, points: Array
    ) -> None:
        element = basix.ufl.quadrature_element(
            mesh.basix_cell(), points=points, weights=np.ones(len(points))
        )
        self._rate = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
        self._time = dolfinx.fem.Constant(mesh, 0.0)
        try:
            expression = ufl.as_ufl(law(self._rate, ufl.SpatialCoordinate(mesh), self._time))
        except Exception as error:
            raise InputError(
                f"The {name} works neither with NumPy arrays nor with UFL ({error}). Write it "
                "with the functions of one of the two."
            ) from error
        Field(name, expression, 1, mesh)  # refuses a vector, or another mesh
        self._compiled = CompiledExpression(expression, mesh, points)

    def sampler(self, time: float, rates: Array) -> Sampler:
        """For these rates, until the next call."""
        self._time.value[...] = time
        dofs: NDArray[np.int32] = self._rate.function_space.dofmap.list
        self._rate.x.array[dofs[: len(rates)]] = rates
        return self._compiled
