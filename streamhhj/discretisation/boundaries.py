"""Which boundary facets each condition holds on. Every one must have exactly one."""

import difflib
import functools
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Basis, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.coordinates import describe_box
from streamhhj.discretisation.surface import Surface
from streamhhj.discretisation.where import BoundaryVertices, group_by
from streamhhj.errors import InputError
from streamhhj.mesh import Domain
from streamhhj.problem.conditions import BoundaryCondition, Kind, Wall
from streamhhj.problem.formula import Formula
from streamhhj.progress import log

_NOBODY = -1  # the owner of a facet that no boundary has taken


class Boundary:
    """A named part of the boundary with its condition. `slots` are its facets, sorted."""

    def __init__(
        self, name: str, condition: BoundaryCondition, slots: Indices, cells: Cells, basis: Basis
    ) -> None:
        self.name, self.condition, self.slots = name, condition, slots
        self._cells, self._basis = cells, basis

    @functools.cached_property
    def surface(self) -> Surface:
        """Its geometry at quadrature points."""
        return Surface(self._cells, self._basis, self.slots)


class Selector:
    """Finds boundary facets by tag, name or position. All methods are collective.

    Attributes:
        slots: The sides of this rank's cells that are on the boundary. A *row* is an index into
            these.
        facets: The facet of each row.
    """

    def __init__(self, domain: Domain, cells: Cells) -> None:
        self.domain, self.cells = domain, cells
        self.slots = np.flatnonzero(cells.sharing[cells.facets.ravel()] == 1)
        self.facets = cells.facets.ravel()[self.slots]
        # The mesh's groups have DOLFINx's numbers.
        self._row_of_facet = np.full(cells.unglued.facet_halo.size, -1, dtype=np.int32)
        self._row_of_facet[cells.unglued.facets.ravel()[self.slots]] = np.arange(len(self.slots))
        self._warned: set[str] = set()

    def boundaries(
        self, conditions: Mapping[Any, BoundaryCondition], basis: Basis, solids: Iterable[str] = ()
    ) -> list[Boundary]:
        """A `Boundary` for each key of `conditions`, or for each part of a tuple, in order.

        What no condition takes of the surface of one of the `solids` is a wall with its name.
        """
        solids = [name for name in solids if name in self.domain.names]
        if solids and not conditions:
            on_solids = self.tagged("solids", [self.domain.names[name][-1] for name in solids])
            conditions = {"rest" if "walls" in solids else "walls": Wall(rest=True)}
            if self._count(on_solids) == self._count(self.slots):
                conditions = {name: Wall() for name in solids}
        entries = _one_entry_each(conditions)
        if not entries:
            return []
        names = [str(key) for key, _ in entries]
        owners = np.full(len(self.slots), _NOBODY)  # the number of the entry that has each row
        for number, (key, condition) in enumerate(entries):
            if not condition.rest:
                rows = self._choose(key, condition)
                self._refuse_overlap(rows, owners, names, number)
                owners[rows] = number
        for name in solids:
            rows = self._rows_of(self.domain.names[name][-1])
            rows = rows[owners[rows] == _NOBODY]
            if name not in names and self._count(rows):
                owners[rows] = len(entries)
                entries.append((name, Wall()))
                names.append(name)
        self._warn_of_split_planes(entries, owners)
        rest = [number for number, (_, condition) in enumerate(entries) if condition.rest]
        self._give_away_the_rest(owners, names, rest)

        groups = group_by(owners, len(entries))
        return [
            Boundary(str(key), condition, self.slots[rows], self.cells, basis)
            for (key, condition), rows in zip(entries, groups, strict=True)
        ]

    def kinds(self, boundaries: list[Boundary]) -> NDArray[np.int8]:
        """The `Kind` of each facet. With no boundaries at all, every one is a wall."""
        kinds = np.zeros(self.cells.facets.size)
        kinds[self.slots] = Kind.FIXED
        for boundary in boundaries:
            kinds[boundary.slots] = boundary.condition.kind
        sums = self.cells.facet_halo.accumulate(self.facets, kinds[self.slots])
        return sums.astype(np.int8)

    def tagged(self, name: Any, tags: Any) -> Indices:
        """The sorted rows in the mesh's groups `tags`: a number, a name, or a list of those.

        `name` is the boundary's, for messages.
        """
        rows: list[Indices] = [np.zeros(0, dtype=np.int32)]
        for given in [tags] if isinstance(tags, str | Integral) else tags:
            for tag in self._numbers(name, given):
                facets, native = self.domain.groups[tag], self.cells.unglued
                owned = facets[facets < native.facet_halo.owned]
                if count := self._count(owned[native.sharing[owned] != 1]):
                    raise InputError(
                        f"Boundary '{name}' takes tag {self._list([tag])}, which has {count} "
                        "facets in the interior. Only a wall may lie there, and it must be given "
                        "when the problem is made: choose another tag, or select with `where`."
                    )
                rows.append(self._rows_of(tag))
                if self._count(owned) and not self._count(rows[-1]):
                    raise InputError(
                        f"Boundary '{name}' takes tag {self._list([tag])}, which lies on a "
                        "periodic side. That is no boundary: give it no condition, and measure "
                        "the flow through it as a section."
                    )
        return np.unique(np.concatenate(rows))

    @functools.cached_property
    def _vertices(self) -> BoundaryVertices:
        """What selects by position."""
        return BoundaryVertices(self.cells.unglued, self.slots)

    def _choose(self, key: Any, condition: BoundaryCondition) -> Indices:
        """The rows that a condition's tags or `where` select. There must be some."""
        if condition.where is None:
            rows = self.tagged(key, key if condition.tags is None else condition.tags)
        else:
            rows = self._vertices.select(condition.where, str(key))
        if not self._count(rows):
            message = (
                f"Boundary '{key}' is empty: it selects no boundary facet. The boundary has "
                f"{self._describe(np.arange(len(self.slots)))}; "
                "`where` must hold at every vertex of a facet."
            )
            if condition.where is not None and not isinstance(condition.where, Formula):
                message += " If the coordinates are rounded, compare with np.isclose."
            raise InputError(message)
        return rows

    def _refuse_overlap(
        self, rows: Indices, owners: Indices, names: list[str], number: int
    ) -> None:
        """Raise if another boundary already owns some of the rows that `number` selects."""
        other = self.cells.comm.allreduce(int(owners[rows].max(initial=_NOBODY)), op=MPI.MAX)
        if other != _NOBODY:
            raise InputError(
                f"Boundaries '{names[other]}' and '{names[number]}' both take "
                f"{self._describe(rows[owners[rows] == other])}. Let only one take them."
            )

    def _warn_of_split_planes(
        self, entries: list[tuple[Any, BoundaryCondition]], owners: Indices
    ) -> None:
        """Warn, once for each, of the boundaries whose `where` is at the mercy of rounding."""
        wheres = {
            number: (str(key), condition.where)
            for number, (key, condition) in enumerate(entries)
            if condition.where is not None
        }
        for name in self._vertices.split_planes(owners, wheres) if wheres else []:
            if name not in self._warned:
                self._warned.add(name)
                log.warning(
                    f"Boundary '{name}' takes only a part of a plane: its `where` fails at "
                    "vertices that are off that plane by no more than rounding. Give it a wider "
                    "margin, or use a formula with ==, which allows for rounding."
                )

    def _give_away_the_rest(self, owners: Indices, names: list[str], rest: list[int]) -> None:
        """Give the rows without an owner, in place, to the one boundary whose number is in `rest`.

        If `rest` is empty, there must be no such rows.
        """
        if len(rest) > 1:
            raise InputError(
                f"Boundaries '{names[rest[0]]}' and '{names[rest[1]]}' both take the rest. "
                "Keep one."
            )
        left = np.flatnonzero(owners == _NOBODY)
        count = self._count(left)
        if rest:
            owners[left] = rest[0]
            if not count:
                log.warning(f"Boundary '{names[rest[0]]}' takes the rest, but no facet is left.")
        elif count:
            tags = []
            for tag in self.domain.groups:
                rows = self._rows_of(tag)
                if self._count(rows[owners[rows] == _NOBODY]):
                    tags.append(tag)
            tagged = f"tagged {self._list(tags)}" if tags else "with no tag"
            raise InputError(
                f"No condition holds on {self._describe(left)}, {tagged}. "
                "Add a boundary for them; `rest = true` takes all that are left."
            )

    def _numbers(self, name: Any, given: Any) -> tuple[int, ...]:
        """The tags that a group's name or number stands for. `name` is the boundary's."""
        groups, names = self.domain.groups, self.domain.names
        if isinstance(given, str) and given in names:
            return tuple(names[given])
        number = int(given) if isinstance(given, str) and given.isdecimal() else given
        if isinstance(number, Integral) and int(number) in groups:
            return (int(number),)

        message = f"Boundary '{name}' asks for the tag {given!r}, which the mesh does not have. "
        if nearest := difflib.get_close_matches(str(given), list(names), 1):
            message += f"Did you mean '{nearest[0]}'? "
        if groups:
            raise InputError(f"{message}Its tags are {self._list(groups)}.")
        raise InputError(f"{message}It has no tags: select with `where` or `rest`.")

    def _rows_of(self, tag: int) -> Indices:
        """The rows whose facets are in a group of the mesh."""
        rows = self._row_of_facet[self.domain.groups[tag]]
        return rows[rows >= 0]

    def _list(self, tags: Iterable[int]) -> str:
        """Words such as "1 ('inlet'), 2" for some tags."""
        names = {tag: name for name, group in self.domain.names.items() for tag in group}
        words = [f"{tag} ('{names[tag]}')" if tag in names else str(tag) for tag in sorted(tags)]
        return ", ".join(words)

    def _count(self, indices: Indices) -> int:
        """The length of an array, summed over the ranks."""
        return self.cells.comm.allreduce(len(indices))

    def _describe(self, rows: Indices) -> str:
        """Words such as "4 facets (x 0 to 0, y 0 to 1)" for all ranks' rows."""
        corners = self.cells.facet_corners(self.facets[rows])
        return f"{self._count(rows)} facets ({describe_box(self.cells.comm, corners)})"


def _one_entry_each(
    conditions: Mapping[Any, BoundaryCondition],
) -> list[tuple[Any, BoundaryCondition]]:
    """The pairs of key and condition, with tuples of keys taken apart. No name may come twice."""
    entries: dict[str, tuple[Any, BoundaryCondition]] = {}
    for keys, condition in conditions.items():
        if not isinstance(condition, BoundaryCondition):
            raise InputError(
                f"Boundary {keys!r} is given {condition!r}. "
                "Give Wall(), Velocity(...), Pressure(...), TotalPressure(...), "
                "Traction(...), Slip() or FlowRate(...)."
            )
        for key in keys if isinstance(keys, tuple) else [keys]:
            if str(key) in entries:
                raise InputError(f"Boundary '{key}' has two conditions. Give it one.")
            entries[str(key)] = key, condition
    return list(entries.values())
