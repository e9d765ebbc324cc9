"""Boundary conditions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar

from streamhhj.errors import InputError


class Kind(IntEnum):
    """What a facet prescribes."""

    INTERIOR = 0
    FIXED = 1  # the whole velocity
    SLIP = 2  # its normal part
    OPEN = 3  # none of it


@dataclass(frozen=True, kw_only=True)
class BoundaryCondition:
    """Where a condition holds. With none of `tags`, `where` and `rest`, its key is the tag.

    Args:
        tags: Numbers or names of the mesh's facet groups.
        where: A function of points `x` (3, n); selects the boundary facets at all of whose vertices
            it is true.
        rest: Selects every boundary facet that no other condition took.
        torque_about: The point about which the torque is reported; the origin by default.
    """

    kind: ClassVar[Kind] = Kind.FIXED

    tags: Sequence[int | str] | None = None
    where: Callable[..., Any] | None = None
    rest: bool = False
    torque_about: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if (self.tags is not None) + (self.where is not None) + bool(self.rest) > 1:
            raise InputError("A boundary is chosen by one of tags, where and rest. Give only one.")
        if self.where is not None and not callable(self.where):
            raise InputError("`where` must be a function of the points x, or a Formula.")


@dataclass(frozen=True)
class Wall(BoundaryCondition):
    """No slip: u = 0."""


@dataclass(frozen=True)
class Velocity(BoundaryCondition):
    """u = value."""

    value: Any


@dataclass(frozen=True)
class FlowRate(BoundaryCondition):
    """The volume `value` enters per time, with the developed profile of this flat section."""

    value: Any


@dataclass(frozen=True)
class Slip(BoundaryCondition):
    """No flux and no shear stress."""

    kind: ClassVar[Kind] = Kind.SLIP


@dataclass(frozen=True)
class Pressure(BoundaryCondition):
    """An opening at the static pressure `value`: mu du/dn - p n = -value n.

    With the symmetric stress, the normal stress is -value, and fluid crosses at right angles.
    """

    kind: ClassVar[Kind] = Kind.OPEN

    value: Any = 0.0


@dataclass(frozen=True)
class TotalPressure(Pressure):
    """An opening to a reservoir: where fluid enters, `value` is p + rho |u|^2 / 2.

    Where it leaves, and without inertia, this is `Pressure`.
    """


@dataclass(frozen=True)
class Traction(BoundaryCondition):
    """(2 mu eps(u) - p I) n = value, a vector: the force on the fluid for each area."""

    kind: ClassVar[Kind] = Kind.OPEN

    value: Any = 0.0
