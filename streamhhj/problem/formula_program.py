"""A formula as a straight-line program of NumPy operations.

Each step applies one operation of a fixed table to the results of earlier steps. While the program
is built, constants are folded, equal steps are shared, and whole powers become products by repeated
squaring. It runs on blocks of points that fit the processor's cache.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

VARIABLES = ("x", "y", "z", "t")

_BLOCK = 8192
_LARGEST_POWER_BY_SQUARING = 64
_EQUALITY_TOLERANCE = 1e-12


def _erf(value: Any) -> Any:
    from scipy.special import erf

    return erf(value)


def _equal(left: Any, right: Any, x: Any, y: Any, z: Any) -> Any:
    """Equality up to the round-off in a mesh's coordinates."""
    size = np.maximum(np.maximum(abs(left), abs(right)), abs(x) + abs(y) + abs(z))
    return np.isfinite(size) & (abs(left - right) <= _EQUALITY_TOLERANCE * size)


# What a formula may call: name -> (number of arguments, function).
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "sin": (1, np.sin),
    "cos": (1, np.cos),
    "tan": (1, np.tan),
    "asin": (1, np.arcsin),
    "acos": (1, np.arccos),
    "atan": (1, np.arctan),
    "atan2": (2, np.arctan2),
    "sinh": (1, np.sinh),
    "cosh": (1, np.cosh),
    "tanh": (1, np.tanh),
    "exp": (1, np.exp),
    "log": (1, np.log),
    "log10": (1, np.log10),
    "erf": (1, _erf),
    "sqrt": (1, np.sqrt),
    "pow": (2, np.power),
    "hypot": (2, np.hypot),
    "abs": (1, np.abs),
    "sign": (1, np.sign),
    "floor": (1, np.floor),
    "ceil": (1, np.ceil),
    "mod": (2, np.mod),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, np.where),
}

_TESTS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": _equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "negative": np.negative,
    "number": lambda condition: np.multiply(condition, 1.0),
    **_TESTS,
    **{name: function for name, (_, function) in FUNCTIONS.items()},
}


@dataclass(frozen=True)
class Step:
    operation: str  # "constant", one of VARIABLES, or a key of _OPERATIONS
    operands: tuple[int, ...] = ()  # earlier steps
    value: float = 0.0  # of a constant
    is_condition: bool = False

    def renumbered(self, place: dict[int, int]) -> "Step":
        return replace(self, operands=tuple(place[operand] for operand in self.operands))


class Program:
    """Steps in the order of evaluation. The last gives the result."""

    def __init__(self, steps: tuple[Step, ...]) -> None:
        self.steps = steps
        last_use = {operand: i for i, step in enumerate(steps) for operand in step.operands}
        self._spent = [[j for j in s.operands if last_use[j] == i] for i, s in enumerate(steps)]

    def degree(self) -> int | None:
        """A bound on the polynomial degree in x, y and z, sharp unless terms cancel."""
        degrees: list[float] = []  # infinite for what is no polynomial
        for step in self.steps:
            of = [degrees[operand] for operand in step.operands]
            if not any(of):
                degrees.append(int(step.operation in VARIABLES[:3]))
            elif step.operation in ("+", "-", "negative"):
                degrees.append(max(of))
            elif step.operation == "*":
                degrees.append(float(of[0]) + float(of[1]))
            elif step.operation == "/" and of[1] == 0:
                degrees.append(of[0])
            elif step.operation == "where" and of[0] == 0:
                degrees.append(max(of))
            else:
                degrees.append(np.inf)
        return int(degrees[-1]) if np.isfinite(degrees[-1]) else None

    def run(self, points: NDArray[np.float64], t: float) -> NDArray[Any]:
        """The values (n,) at points (3, n)."""
        result = np.empty(points.shape[1], dtype=bool if self.steps[-1].is_condition else float)
        with np.errstate(all="ignore"):
            for start in range(0, len(result), _BLOCK):
                block = slice(start, start + _BLOCK)
                variables = (*np.ascontiguousarray(points[:, block]), np.float64(t))
                result[block] = self._run_block(dict(zip(VARIABLES, variables, strict=True)))
        return result

    def _run_block(self, variables: dict[str, Any]) -> Any:
        values: list[Any] = []
        for step, spent in zip(self.steps, self._spent, strict=True):
            if step.operands:
                values.append(_OPERATIONS[step.operation](*[values[i] for i in step.operands]))
                for i in spent:
                    values[i] = None
            else:
                values.append(variables.get(step.operation, step.value))
        return values[-1]


class Builder:
    """Collects steps. Each method returns the index of the step that holds its result."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._index: dict[tuple[Step, bool], int] = {}
        self._in_space: list[bool] = []

    def constant(self, value: float, is_condition: bool = False) -> int:
        return self._add(Step("constant", (), float(value), is_condition))

    def variable(self, name: str) -> int:
        return self._add(Step(name))

    def number(self, operand: int) -> int:
        """The operand itself, or 1 and 0 for a condition."""
        return self.apply("number", operand) if self.steps[operand].is_condition else operand

    def apply(self, operation: str, *operands: int) -> int:
        steps = [self.steps[operand] for operand in operands]
        if all(step.operation == "constant" for step in steps):
            with np.errstate(all="ignore"):
                value = _OPERATIONS[operation](*[np.float64(step.value) for step in steps])
            return self.constant(value, operation in _TESTS)
        if operation == "pow" and steps[1].operation == "constant":
            exponent = steps[1].value
            if exponent.is_integer() and 0 < abs(exponent) <= _LARGEST_POWER_BY_SQUARING:
                power = self._whole_power(operands[0], abs(int(exponent)))
                return power if exponent > 0 else self.apply("/", self.constant(1), power)
            if exponent == 0:
                return self.constant(1)
        return self._add(Step(operation, operands, is_condition=operation in _TESTS))

    def equal(self, left: int, right: int) -> int:
        """Equality, to the round-off of the coordinates if either side depends on them."""
        in_space = self._in_space[left] or self._in_space[right]
        point = [self.variable(name) if in_space else self.constant(0) for name in VARIABLES[:3]]
        return self.apply("==", left, right, *point)

    def include(self, program: Program) -> int:
        place: dict[int, int] = {}
        for old, step in enumerate(program.steps):
            place[old] = self._add(step.renumbered(place))
        return place[len(place) - 1]

    def finish(self, result: int) -> Program:
        """The program of the steps on which the result depends."""
        needed, pending = {result}, [result]
        while pending:
            new = set(self.steps[pending.pop()].operands) - needed
            needed |= new
            pending += new
        place = {old: new for new, old in enumerate(sorted(needed))}
        return Program(tuple(self.steps[old].renumbered(place) for old in place))

    def _whole_power(self, base: int, exponent: int) -> int:
        if exponent == 1:
            return base
        half = self._whole_power(base, exponent // 2)
        square = self.apply("*", half, half)
        return self.apply("*", square, base) if exponent % 2 else square

    def _add(self, step: Step) -> int:
        key = (step, bool(np.signbit(step.value)))  # 0.0 == -0.0, but atan2 tells them apart
        if key not in self._index:
            self._index[key] = len(self.steps)
            self.steps.append(step)
            inherited = any(self._in_space[operand] for operand in step.operands)
            self._in_space.append(inherited or step.operation in VARIABLES[:3])
        return self._index[key]
