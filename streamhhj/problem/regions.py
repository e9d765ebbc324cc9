"""Parts of the mesh with a material of their own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from streamhhj.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Region:
    """Some cells, and what replaces the problem's data in them.

    With neither `tags` nor `where`, its key is the tag or the name of the mesh's group of cells.

    Args:
        tags: Numbers or names of the mesh's groups of cells.
        where: A function of points `x` (3, n); selects the cells at all of whose vertices it is
            true. Each vertex is taken from just inside its cell.
        viscosity, drag, force: As for the problem. None keeps the problem's.
        solid: Whether the cells are left out. Their surface is then a boundary with this name.
    """

    tags: Sequence[int | str] | None = None
    where: Callable[..., Any] | None = None
    viscosity: Any = None
    drag: Any = None
    force: Any = None
    solid: bool = False

    def __post_init__(self) -> None:
        if self.tags is not None and self.where is not None:
            raise InputError("A region is chosen by tags or by where. Give only one.")
        if self.where is not None and not callable(self.where):
            raise InputError("`where` must be a function of the points x, or a Formula.")
        if self.solid and any(v is not None for v in (self.viscosity, self.drag, self.force)):
            raise InputError("A solid region has no viscosity, drag or force. Leave them out.")
