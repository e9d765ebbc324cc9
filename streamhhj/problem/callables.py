"""What a user's callable takes: the points, the time, or both."""

import inspect
from collections.abc import Callable
from enum import Enum
from typing import Any

import numpy as np

from streamhhj.errors import InputError

_NAMES_OF_TIME = ("t", "time")
# What a function of the points raises when it is given a number, as in x[0] or x.shape[1].
_NOT_AN_ARRAY = (TypeError, IndexError, AttributeError, ValueError)


class Arguments(Enum):
    """How a callable is called."""

    POINTS = "f(x)"
    TIME = "f(t)"
    POINTS_AND_TIME = "f(x, t)"


def arguments_of(function: Callable[..., Any], name: str) -> Arguments:
    """Read from a callable's signature how to call it. `name` is for messages.

    It is f(x, t) if its second parameter is required or is called t or time. Otherwise it is f(t)
    if its first parameter has one of those names, and else f(x).
    """
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return Arguments.POINTS
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    starts_with_time = bool(positional) and positional[0].name in _NAMES_OF_TIME
    if len(positional) > 1:
        second = positional[1]
        if second.default is second.empty or second.name in _NAMES_OF_TIME:
            if starts_with_time:
                raise InputError(f"The {name} takes the time first. Give a function f(x, t).")
            return Arguments.POINTS_AND_TIME
    return Arguments.TIME if starts_with_time else Arguments.POINTS


def of_time_if_possible(function: Callable[[Any], Any]) -> Callable[[Any, float], Any]:
    """Turn f(s) into g(x, t), which is f(t) if f gives a number for a number, and otherwise f(x).

    This is for data that cannot vary in space. The parameter's name tells nothing there: that of
    `math.sin`, or of a SciPy spline through measured values, is x.
    """

    def call(x: Any, t: float) -> Any:
        try:
            value = function(t)
        except _NOT_AN_ARRAY as error:
            try:
                return function(x)
            except _NOT_AN_ARRAY as other:
                raise error from other
        return value if np.ndim(value) == 0 else function(x)

    return call
