"""Data in any of the forms that users give: numbers, formulas, callables, UFL and its objects."""

import functools
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.problem.callables import Arguments, arguments_of, of_time_if_possible
from streamhhj.problem.formula import Formula
from streamhhj.problem.ufl_data import CompiledExpression, polynomial_degree

Array = NDArray[np.floating]
# Takes DOLFINx's cells, or pairs of cell and facet, and their points x (dim, entities, points).
# Gives the values (components, entities, points).
Sampler = Callable[[NDArray[np.integer], Array], Array]


class Field:
    """A scalar or vector function of space and time.

    Args:
        name: What error messages call it.
        value: What the user gave. None is zero.
        size: The number of components that it must have.
        mesh: The mesh that it is evaluated on.
        uniform: Whether it is meant not to vary in space, so that a callable with one parameter
            is a function of time if it can be.

    Attributes:
        parts: A Field for each component, if they were given one by one.
        degree: Its polynomial degree in space, or None if that is not known.
        timed: Whether it takes the time as an argument.
        steady: Whether it is certain not to change during a run. Only numbers and formulas can
            be: a program may change a Constant, a Function, or what a callable reads.
    """

    def __init__(
        self, name: str, value: Any, size: int, mesh: dolfinx.mesh.Mesh, uniform: bool = False
    ) -> None:
        self.name, self.size, self.mesh = name, size, mesh
        self.parts: list[Field] = []
        self.degree: int | None = None
        self.steady = self.timed = False
        self._arguments = Arguments.POINTS_AND_TIME
        self._compiled: dict[tuple[int, bytes], CompiledExpression] = {}

        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, str):
            value = Formula(value, name=name)
        self.value = value
        if value is None:
            self._take_number(0)
        elif isinstance(value, list | tuple):
            self._take_components(uniform)
        elif isinstance(value, ufl.core.expr.Expr):
            self._take_ufl()
        elif isinstance(value, Real):
            self._take_number(float(value))
        elif isinstance(value, Formula):
            self._take_formula()
        elif callable(value):
            self._take_callable(uniform)
        else:
            raise InputError(
                f"The {name} is a {type(value).__name__}. Give numbers, a function of x, or UFL."
            )

    @property
    def is_zero(self) -> bool:
        """Whether every component was given as the number 0."""
        if self.parts:
            return all(part.is_zero for part in self.parts)
        return isinstance(self.value, np.ndarray) and not self.value.any()

    def sampler(self, points: Array, time: float) -> Sampler:
        """Prepare to evaluate at one time. This is collective; calling the result is not.

        Args:
            points: (points, dim) on the reference cell, or (points, dim - 1) on its facet.
            time: The time.
        """
        if self.parts:
            samplers = [part.sampler(points, time) for part in self.parts]
            return lambda entities, x: np.concatenate([sample(entities, x) for sample in samplers])
        return functools.partial(self._finite_values, self._evaluator(points, time))

    def _take_number(self, number: float) -> None:
        """Set up for a number. Zero alone may stand for a vector."""
        if number != 0:
            self._check_size(1)
        self.value = np.full(self.size, float(number))
        self.degree = 0
        self.steady = True

    def _take_components(self, uniform: bool) -> None:
        """Set up for a list of scalars, each in any form."""
        self._check_size(len(self.value))
        self.parts = [Field(self.name, part, 1, self.mesh, uniform) for part in self.value]
        known_degrees = [part.degree for part in self.parts if part.degree is not None]
        if len(known_degrees) == self.size:
            self.degree = max(known_degrees)
        self.steady = all(part.steady for part in self.parts)
        self.timed = any(part.timed for part in self.parts)

    def _take_ufl(self) -> None:
        """Set up for a UFL expression, a Constant or a Function."""
        self._check_size(math.prod(self.value.ufl_shape))
        if isinstance(self.value, dolfinx.fem.Constant):
            self.degree = 0
            return
        domains = ufl.domain.extract_domains(self.value)
        if any(domain != self.mesh.ufl_domain() for domain in domains):
            raise InputError(
                f"The {self.name} is on another mesh. Interpolate it onto this one, which is the "
                "problem's `domain.mesh`; with `adapt`, do so in its `update`."
            )
        self.degree = polynomial_degree(self.value, self.mesh)

    def _take_formula(self) -> None:
        """Set up for a Formula."""
        self._check_size(1)
        self.degree = self.value.degree
        self.timed = self.value.depends_on_time
        self.steady = not self.timed

    def _take_callable(self, uniform: bool) -> None:
        """Set up for a function of the points, of the time, or of both."""
        self._arguments = arguments_of(self.value, self.name)
        if uniform and self._arguments is Arguments.POINTS:
            self.value = of_time_if_possible(self.value)
            self._arguments = Arguments.POINTS_AND_TIME
        if self._arguments is Arguments.TIME:
            self.degree = 0
        self.timed = self._arguments is not Arguments.POINTS

    def _evaluator(self, points: Array, time: float) -> Sampler:
        """As `sampler`, but unchecked, and not for a list of components."""
        value = self.value
        if isinstance(value, dolfinx.fem.Constant):
            value = value.value
        if isinstance(value, np.ndarray):
            return lambda _, x: np.broadcast_to(value.reshape(-1, 1, 1), (self.size, *x.shape[1:]))
        if not isinstance(value, ufl.core.expr.Expr):
            return lambda _, x: self._call(x, time)
        key = points.shape[1], points.tobytes()
        if key not in self._compiled:
            self._compiled[key] = CompiledExpression(value, self.mesh, points)
        return self._compiled[key]

    def _finite_values(self, evaluate: Sampler, entities: NDArray[np.integer], x: Array) -> Array:
        """What `evaluate` gives, refused unless it is finite. It never sees an empty array."""
        if not len(entities):
            return np.zeros((self.size, *x.shape[1:]))
        values = evaluate(entities, x)
        if not np.isfinite(values).all():
            _, entity, point = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f"The {self.name} is not finite at {x[:, entity, point]}. Correct its value."
            )
        return values

    def _call(self, x: Array, time: float) -> Array:
        """A callable's values (size, entities, points) at x (dim, entities, points)."""
        count = x[0].size
        if self._arguments is Arguments.TIME:
            result = self.value(time)
            is_vector = isinstance(result, list | tuple) or np.ndim(result) > 0
            shapes: list[tuple[int, ...]] = [()]
            wanted = "one real value for each component"
        else:
            points = np.zeros((3, count))
            points[: len(x)] = x.reshape(len(x), count)
            if self._arguments is Arguments.POINTS:
                result = self.value(points)
            else:
                result = self.value(points, time)
            is_vector = self._is_vector(result, count)
            shapes = [(), (count,)]
            wanted = "one real value for each point of x"

        components = list(result) if is_vector else [result]
        if self._arguments is Arguments.POINTS and len(components) == 3:
            self._check_size(3, "If it is a function of time alone, call its parameter t.")
        self._check_size(len(components))
        values = np.empty((self.size, count))
        for row, component in zip(values, components, strict=True):
            if component is None or np.shape(component) not in shapes or np.iscomplexobj(component):
                raise InputError(f"The {self.name} must give {wanted}.")
            row[:] = component
        return values.reshape(self.size, *x.shape[1:])

    def _is_vector(self, result: Any, count: int) -> bool:
        """Whether the first axis of what a callable gave for `count` points is the components'."""
        if isinstance(result, list | tuple) or np.ndim(result) == 2:
            return True
        return np.shape(result) == (self.size,) and self.size != count

    def _check_size(self, found: int, advice: str = "") -> None:
        """Refuse a value with another number of components than `size`."""
        if found != self.size:
            message = f"The {self.name} has {found} component(s). Give {self.size}. {advice}"
            raise InputError(message.strip())
