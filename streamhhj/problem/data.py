"""Data in any of the forms that users give: numbers, formulas, callables, UFL and its objects."""

import inspect
import itertools
from collections.abc import Callable
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.problem.formula import Formula
from streamhhj.runtime import jit_options

Array = NDArray[np.floating]
# (DOLFINx cells, or pairs of cell and facet; their points x (dim, entities, points)) -> values
Sampler = Callable[[NDArray[np.integer], Array], Array]

_EXACT_TABLES = {"table_atol": 1e-15, "table_rtol": 1e-15}


class Field:
    """A scalar or vector function of space and time, with `size` components.

    Attributes:
        degree: Its polynomial degree in space, or None if that is not known.
        steady: Whether it is certain not to change during a run.
    """

    def __init__(self, name: str, value: Any, size: int, mesh: dolfinx.mesh.Mesh) -> None:
        self.name, self.size, self.mesh = name, size, mesh
        self.parts: list[Field] = []
        self.degree: int | None = None
        self.steady = self.timed = False
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, str):
            value = Formula(value, name=name)
        self.value = value
        if value is None:
            self.value, self.degree, self.steady = np.zeros(size), 0, True
        elif isinstance(value, list | tuple):
            self._check_size(len(value))
            self.parts = [Field(name, part, 1, mesh) for part in value]
            degrees = [part.degree for part in self.parts if part.degree is not None]
            self.degree = max(degrees) if len(degrees) == size else None
            self.steady = all(part.steady for part in self.parts)
            self.timed = any(part.timed for part in self.parts)
        elif isinstance(value, ufl.core.expr.Expr):
            self._check_size(int(np.prod(value.ufl_shape)))
            self._inspect_ufl()
        elif isinstance(value, Real):
            self._check_size(size if value == 0 else 1)
            self.value, self.degree, self.steady = np.full(size, float(value)), 0, True
        elif isinstance(value, Formula):
            self._check_size(1)
            self.degree, self.timed = value.degree, value.depends_on_time
            self.steady = not self.timed
        elif callable(value):
            self.timed, self.degree = _takes_time(value), getattr(value, "polynomial_degree", None)
            self.steady = not self.timed
        else:
            raise InputError(
                f"The {name} is a {type(value).__name__}. Give numbers, a function of x, or UFL."
            )

    @property
    def is_zero(self) -> bool:
        if self.parts:
            return all(part.is_zero for part in self.parts)
        return isinstance(self.value, np.ndarray) and not self.value.any()

    def sampler(self, points: Array, time: float) -> Sampler:
        """Prepare to evaluate at reference points of cells or of facets. Collective."""
        if self.parts:
            samplers = [part.sampler(points, time) for part in self.parts]
            return lambda entities, x: np.concatenate([sample(entities, x) for sample in samplers])
        evaluate = self._evaluator(points, time)

        def sample(entities: NDArray[np.integer], x: Array) -> Array:
            if not len(entities):
                return np.zeros((self.size, *x.shape[1:]))
            values = evaluate(entities, x)
            if not np.isfinite(values).all():
                _, entity, point = np.argwhere(~np.isfinite(values))[0]
                raise InputError(
                    f"The {self.name} is not finite at {x[:, entity, point]}. Correct its value."
                )
            return values

        return sample

    def _evaluator(self, points: Array, time: float) -> Sampler:
        value = self.value
        if isinstance(value, dolfinx.fem.Constant):
            value = value.value
        if isinstance(value, np.ndarray):
            return lambda _, x: np.broadcast_to(value.reshape(-1, 1, 1), (self.size, *x.shape[1:]))
        if not isinstance(value, ufl.core.expr.Expr):
            return lambda _, x: self._call(x, time)
        components = [value[index] if index else value for index in np.ndindex(value.ufl_shape)]
        if points.shape[1] == self.mesh.topology.dim:
            compiled = self._compile(components, points)
            return lambda cells, _: compiled.eval(self.mesh, cells.astype(np.int32)).transpose(
                2, 0, 1
            )

        # DOLFINx may see a facet in any orientation: evaluate in all, and match the positions.
        barycentric = np.column_stack([1 - points.sum(axis=1), points])
        orders = itertools.permutations(range(barycentric.shape[1]))
        images = np.vstack([barycentric[:, order[1:]] for order in orders])
        compiled = self._compile([*components, *ufl.SpatialCoordinate(self.mesh)], images)

        def on_facets(facets: NDArray[np.integer], x: Array) -> Array:
            found = compiled.eval(self.mesh, facets.astype(np.int32)).transpose(2, 0, 1)
            offsets = (found[self.size :] - x[:, :, [point]] for point in range(len(points)))
            nearest = np.stack([np.sum(d**2, axis=0).argmin(axis=1) for d in offsets], axis=1)
            return np.take_along_axis(found[: self.size], nearest[None], axis=2)

        return on_facets

    def _compile(self, components: list[Any], points: Array) -> dolfinx.fem.Expression:
        expression = ufl.as_vector(components)
        if not ufl.domain.extract_domains(expression):
            expression += dolfinx.fem.Constant(self.mesh, np.zeros(len(components)))
        self.mesh.topology.create_entity_permutations()
        return dolfinx.fem.Expression(
            expression, points, self.mesh.comm, dict(_EXACT_TABLES), jit_options()
        )

    def _call(self, x: Array, time: float) -> Array:
        points = np.zeros((3, x[0].size))
        points[: len(x)] = x.reshape(len(x), -1)
        result = self.value(points, time) if self.timed else self.value(points)
        is_vector = isinstance(result, list | tuple) or np.ndim(result) == 2
        is_vector = is_vector or np.shape(result) == (self.size,) != points[0].shape
        rows = list(result) if is_vector else [result]
        self._check_size(len(rows))
        values = np.empty((self.size, x[0].size))
        for row, component in zip(values, rows, strict=True):
            if np.shape(component) not in ((), row.shape) or np.iscomplexobj(component):
                raise InputError(f"The {self.name} must give one real value for each point of x.")
            row[:] = component
        return values.reshape(self.size, *x.shape[1:])

    def _inspect_ufl(self) -> None:
        if isinstance(self.value, dolfinx.fem.Constant):
            self.degree = 0
            return
        if any(d != self.mesh.ufl_domain() for d in ufl.domain.extract_domains(self.value)):
            raise InputError(f"The {self.name} is on another mesh. Interpolate it onto this one.")
        if isinstance(self.value, dolfinx.fem.Function):
            self.degree = self.value.ufl_element().embedded_superdegree

    def _check_size(self, found: int) -> None:
        if found != self.size:
            raise InputError(f"The {self.name} has {found} component(s). Give {self.size}.")


def _takes_time(function: Callable[..., Any]) -> bool:
    """Whether a callable is f(x, t): its second parameter is required, or is called t or time."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return any(p.default is p.empty or p.name in ("t", "time") for p in positional[1:2])
