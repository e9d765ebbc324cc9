"""A formula as a straight-line program of NumPy operations.

Each step applies one operation of a fixed table to the results of earlier steps. While the program
is built, constants are folded, equal steps are shared, and whole powers become products by repeated
squaring. `Program.run` evaluates it on blocks of points that fit the processor's cache, and
`Program.evaluate` with any other values for the variables and any other table of operations.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

COORDINATES = ("x", "y", "z")
VARIABLES = (*COORDINATES, "t")
SHEAR_RATE = "shear_rate"  # a further variable, for a viscosity alone
# |x| + |y| + |z|, which scales the round-off that == allows. No formula can name it.
POINT_SIZE = "point size"

_BLOCK = 8192
_LARGEST_POWER_BY_SQUARING = 64
_EQUALITY_TOLERANCE = 1e-12


def _erf(value: Any) -> Any:
    """The error function. SciPy is slow to import, so that waits until a formula needs it."""
    from scipy.special import erf

    return erf(value)


def _equal(left: Any, right: Any, point_size: Any) -> Any:
    """Where two sides agree up to the round-off in themselves and in the point's coordinates."""
    size = np.maximum(np.maximum(abs(left), abs(right)), point_size)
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

OPERATIONS: dict[str, Callable[..., Any]] = {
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
    """A constant, a variable, or one operation on the results of earlier steps."""

    operation: str  # "constant", a variable, POINT_SIZE, or a key of OPERATIONS
    operands: tuple[int, ...] = ()  # the indices of earlier steps
    value: float = 0.0  # of a constant
    is_condition: bool = False

    def renumbered(self, new_index: dict[int, int]) -> "Step":
        """The same step in a program where step i has the index `new_index[i]`."""
        return replace(self, operands=tuple(new_index[operand] for operand in self.operands))


class Program:
    """Steps in the order of evaluation. The last gives the result.

    Attributes:
        variables: Those of VARIABLES and SHEAR_RATE on which the result depends.
        is_condition: Whether the result is true or false, not a number.
    """

    def __init__(self, steps: tuple[Step, ...]) -> None:
        self.steps = steps
        operations = {step.operation for step in steps}
        self.variables = frozenset({*VARIABLES, SHEAR_RATE}) & operations
        self.is_condition = steps[-1].is_condition
        self._needs_point_size = POINT_SIZE in operations

        last_use: dict[int, int] = {}
        for index, step in enumerate(steps):
            last_use |= dict.fromkeys(step.operands, index)
        # For each step, the results that no later step needs.
        self._spent: list[list[int]] = [[] for _ in steps]
        for operand, index in last_use.items():
            self._spent[index].append(operand)

    def degree(self) -> int | None:
        """A bound on the polynomial degree in x, y and z, sharp unless terms cancel.

        None if the result is no polynomial.
        """
        degrees: list[float] = []  # infinite for what is no polynomial
        for step in self.steps:
            operands = [degrees[operand] for operand in step.operands]
            if step.operation in COORDINATES:
                degree = 1.0
            elif not any(operands):
                degree = 0.0
            elif step.operation in ("+", "-", "negative"):
                degree = max(operands)
            elif step.operation == "*":
                degree = sum(operands)
            elif step.operation == "/" and operands[1] == 0:
                degree = operands[0]
            elif step.operation == "where" and operands[0] == 0:
                degree = max(operands)
            else:
                degree = np.inf
            degrees.append(degree)
        return int(degrees[-1]) if np.isfinite(degrees[-1]) else None

    def run(self, points: NDArray[np.float64], t: float) -> NDArray[Any]:
        """The values (n,) at points (3, n) and the time t."""
        result = np.empty(points.shape[1], dtype=bool if self.is_condition else float)
        with np.errstate(all="ignore"):
            for start in range(0, len(result), _BLOCK):
                block = slice(start, start + _BLOCK)
                variables = self.variables_at(np.ascontiguousarray(points[:, block]), t)
                result[block] = self.evaluate(variables)
        return result

    def variables_at(self, points: NDArray[np.floating], t: float) -> dict[str, Any]:
        """What `evaluate` needs, for points (3, ...) and the time t."""
        variables: dict[str, Any] = dict(zip(COORDINATES, points, strict=True))
        variables["t"] = np.float64(t)
        if self._needs_point_size:
            variables[POINT_SIZE] = abs(points).sum(axis=0)
        return variables

    def evaluate(
        self,
        variables: Mapping[str, Any],
        operations: Mapping[str, Callable[..., Any]] = OPERATIONS,
    ) -> Any:
        """The result, for a value of each variable and a function for each operation."""
        values: list[Any] = []
        for step, spent in zip(self.steps, self._spent, strict=True):
            if step.operands:
                operands = [values[operand] for operand in step.operands]
                values.append(operations[step.operation](*operands))
            elif step.operation == "constant":
                values.append(step.value)
            else:
                values.append(variables[step.operation])
            for operand in spent:
                values[operand] = None
        return values[-1]


class Builder:
    """Collects steps. Methods take steps by index, and give the index of their result."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._index: dict[tuple[Step, bool], int] = {}
        self._varies_in_space: list[bool] = []

    def constant(self, value: float, is_condition: bool = False) -> int:
        """A number, or a condition that is always true (1) or false (0)."""
        return self._add(Step("constant", (), float(value), is_condition))

    def variable(self, name: str) -> int:
        """The variable of this name."""
        return self._add(Step(name))

    def number(self, operand: int) -> int:
        """The operand itself, or 1 and 0 for a condition."""
        return self.apply("number", operand) if self.steps[operand].is_condition else operand

    def apply(self, operation: str, *operands: int) -> int:
        """One of OPERATIONS on the operands, simplified where some are constant."""
        steps = [self.steps[operand] for operand in operands]
        is_condition = operation in _TESTS
        if all(step.operation == "constant" for step in steps):
            constants = [np.float64(step.value) for step in steps]
            with np.errstate(all="ignore"):
                return self.constant(OPERATIONS[operation](*constants), is_condition)
        if operation == "pow" and steps[1].operation == "constant":
            exponent = steps[1].value
            if exponent == 0:
                return self.constant(1)
            if exponent.is_integer() and abs(exponent) <= _LARGEST_POWER_BY_SQUARING:
                power = self._whole_power(operands[0], abs(int(exponent)))
                return power if exponent > 0 else self.apply("/", self.constant(1), power)
        return self._add(Step(operation, operands, is_condition=is_condition))

    def equal(self, left: int, right: int) -> int:
        """Equality, to the round-off of the coordinates if either side depends on them."""
        if self._varies_in_space[left] or self._varies_in_space[right]:
            return self.apply("==", left, right, self.variable(POINT_SIZE))
        return self.apply("==", left, right, self.constant(0))

    def include(self, program: Program) -> int:
        """The result of another program, whose steps are copied."""
        new_index: dict[int, int] = {}
        for old, step in enumerate(program.steps):
            new_index[old] = self._add(step.renumbered(new_index))
        return new_index[len(program.steps) - 1]

    def finish(self, result: int) -> Program:
        """The program of the steps on which the result depends."""
        needed = {result}
        for index in range(result, -1, -1):
            if index in needed:
                needed.update(self.steps[index].operands)
        new_index = {old: new for new, old in enumerate(sorted(needed))}
        return Program(tuple(self.steps[old].renumbered(new_index) for old in new_index))

    def _whole_power(self, base: int, exponent: int) -> int:
        """The base to a positive exponent, by repeated squaring."""
        if exponent == 1:
            return base
        half = self._whole_power(base, exponent // 2)
        square = self.apply("*", half, half)
        return self.apply("*", square, base) if exponent % 2 else square

    def _add(self, step: Step) -> int:
        """The step, appended unless an equal one is there."""
        key = (step, bool(np.signbit(step.value)))  # 0.0 == -0.0, but atan2 tells them apart
        if key not in self._index:
            self._index[key] = len(self.steps)
            self.steps.append(step)
            inherited = any(self._varies_in_space[operand] for operand in step.operands)
            self._varies_in_space.append(inherited or step.operation in COORDINATES)
        return self._index[key]
