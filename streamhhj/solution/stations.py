"""Sections and lines as users name them: found in the mesh once, and measured at every step."""

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from streamhhj.discretisation.cells import Cells
from streamhhj.errors import InputError
from streamhhj.mesh import Domain
from streamhhj.solution.lines import Line
from streamhhj.solution.sections import Section

# By name, the keyword arguments of `Flow.section` or of `Flow.line`.
type Named = Mapping[str, Mapping[str, Any]]

_MOST_KEPT = 256
_sections: WeakKeyDictionary[Cells, dict[str, Section]] = WeakKeyDictionary()


def find_section(
    domain: Domain, cells: Cells, degree: int, name: str | None, given: Mapping[str, Any]
) -> Section:
    """A named section with neither tags nor a point is the mesh's group of that name."""
    label = "section" if name is None else f"section {name!r}"
    _check_keys(label, given, optional=("tags", "point", "normal"))
    if given.get("tags") is None and given.get("point") is None:
        given = {**given, "tags": name}
    exact = {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in given.items()}
    key, known = repr((degree, exact)), _sections.setdefault(cells, {})
    if key not in known:
        if len(known) == _MOST_KEPT:
            known.popitem()
        known[key] = Section(domain, cells, degree, label, **given)
    return known[key]


def find_line(cells: Cells, name: str | None, given: Mapping[str, Any]) -> Line:
    label = "line" if name is None else f"line {name!r}"
    _check_keys(label, given, required=("start", "end"), optional=("points",))
    return Line(cells, label, **given)


def check(domain: Domain, degree: int, sections: Named, lines: Named) -> None:
    """Raise `InputError` now, not after the solve, for any that cannot be measured. Collective."""
    if not (sections or lines):
        return
    cells = Cells(domain.mesh)
    for name, given in sections.items():
        find_section(domain, cells, degree, name, given)
    for name, given in lines.items():
        find_line(cells, name, given)


def _check_keys(
    label: str, given: Any, required: tuple[str, ...] = (), optional: tuple[str, ...] = ()
) -> None:
    if not (isinstance(given, Mapping) and {*required} <= given.keys() <= {*required, *optional}):
        keys = ", ".join((*required, *optional))
        raise InputError(f"The {label} is {given!r}. Give a dictionary with the keys {keys}.")
