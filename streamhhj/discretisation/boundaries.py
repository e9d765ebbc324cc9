"""Which boundary facets each condition holds on. Every one must have exactly one."""

import difflib
import functools
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Basis, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.surface import Surface
from streamhhj.errors import InputError
from streamhhj.mesh import Domain
from streamhhj.parallel import together, total
from streamhhj.problem.conditions import Condition, Kind
from streamhhj.progress import log


class Boundary:
    """A named part of the boundary with its condition."""

    def __init__(
        self, name: str, condition: Condition, slots: Indices, cells: Cells, basis: Basis
    ) -> None:
        self.name, self.condition, self.slots = name, condition, slots
        self._cells, self._basis = cells, basis

    @functools.cached_property
    def surface(self) -> Surface:
        return Surface(self._cells, self._basis, self.slots)


class Selector:
    """Finds boundary facets by tag, name or position."""

    def __init__(self, domain: Domain, cells: Cells) -> None:
        self.domain, self.cells = domain, cells
        self.slots = np.flatnonzero(cells.sharing[cells.facets.ravel()] == 1)
        self.facets = cells.facets.ravel()[self.slots]

    def boundaries(self, conditions: Mapping[Any, Condition], basis: Basis) -> list[Boundary]:
        entries = []
        for key, condition in conditions.items():
            if not isinstance(condition, Condition):
                raise InputError(
                    f"Boundary {key!r} is given {condition!r}. "
                    "Give Wall(), Velocity(...), Pressure(...), Slip() or FlowRate(...)."
                )
            entries += [(part, condition) for part in (key if isinstance(key, tuple) else [key])]
        names = [str(key) for key, _ in entries]
        taken = np.full(len(self.slots), -1)
        for number, (key, condition) in enumerate(entries):
            if names.count(str(key)) > 1:
                raise InputError(f"Boundary '{key}' has two conditions. Give it one.")
            if not condition.rest:
                chosen = self._choose(key, condition)
                clash = self._largest(taken[chosen])
                if clash >= 0:
                    raise InputError(
                        f"Boundaries '{names[clash]}' and '{key}' both take "
                        f"{self._describe(chosen & (taken == clash))}. Let only one take them."
                    )
                taken[chosen] = number
        rest = [number for number, (_, condition) in enumerate(entries) if condition.rest]
        if len(rest) > 1:
            raise InputError(
                f"Boundaries '{names[rest[0]]}' and '{names[rest[1]]}' both take the rest. "
                "Keep one."
            )
        if rest:
            if not self._count(taken < 0):
                log.warning(f"Boundary '{names[rest[0]]}' takes the rest, but no facet is left.")
            taken[taken < 0] = rest[0]
        if entries and self._count(taken < 0):
            left = [t for t in self.domain.groups if self._count(self._in_group(t) & (taken < 0))]
            raise InputError(
                f"No condition holds on {self._describe(taken < 0)}"
                + (f", tagged {self._list(left)}" if left else ", with no tag")
                + ". Add a boundary for them; `rest = true` takes all that are left."
            )
        return [
            Boundary(names[number], condition, self.slots[taken == number], self.cells, basis)
            for number, (_, condition) in enumerate(entries)
        ]

    def kinds(self, boundaries: list[Boundary]) -> NDArray[np.int8]:
        """The `Kind` of each facet. With no boundaries at all, every one is a wall."""
        kinds = np.zeros(self.cells.facets.size)
        kinds[self.slots] = Kind.FIXED
        for boundary in boundaries:
            kinds[boundary.slots] = boundary.condition.kind
        sums = self.cells.facet_halo.accumulate(self.facets, kinds[self.slots])
        return sums.astype(np.int8)

    def tagged(self, name: Any, tags: Any) -> NDArray[np.bool_]:
        """Which of the boundary's slots are in the given groups."""
        chosen = np.zeros(len(self.slots), dtype=bool)
        for given in [tags] if isinstance(tags, str | Integral) else tags:
            for tag in self._numbers(name, given):
                facets = self.domain.groups[tag]
                inside = self.cells.sharing[facets[facets < self.cells.facet_halo.owned]] != 1
                if count := self._count(inside):
                    raise InputError(
                        f"Boundary '{name}' takes tag {self._list([tag])}, which has {count} "
                        "facets in the interior. Conditions hold on the boundary alone: choose "
                        "another tag, or select with `where`."
                    )
                chosen |= self._in_group(tag)
        return chosen

    def _choose(self, key: Any, condition: Condition) -> NDArray[np.bool_]:
        if condition.where is None:
            chosen = self.tagged(key, key if condition.tags is None else condition.tags)
        else:
            corners = self.cells.points[self.cells.facet_vertices[self.facets]]
            x = np.zeros((3, corners.size // self.cells.dim))
            x[: self.cells.dim] = corners.reshape(-1, self.cells.dim).T
            with together(self.cells.comm):
                inside = np.asarray(condition.where(x) if x.size else np.zeros(0, dtype=bool))
                if inside.dtype != bool or inside.shape not in ((), x[0].shape):
                    raise InputError(
                        f"`where` of boundary '{key}' must be true or false at each point, "
                        "as a comparison is."
                    )
            chosen = np.broadcast_to(inside, x[0].shape).reshape(-1, self.cells.dim).all(axis=1)
        if not self._count(chosen):
            raise InputError(
                f"Boundary '{key}' is empty: it selects no boundary facet. The boundary has "
                f"{self._describe(~chosen)}; `where` must hold at every vertex of a facet."
            )
        return chosen

    def _numbers(self, name: Any, given: Any) -> tuple[int, ...]:
        groups, names = self.domain.groups, self.domain.names
        if isinstance(given, str) and given in names:
            return tuple(names[given])
        number = int(given) if isinstance(given, str) and given.isdecimal() else given
        if isinstance(number, Integral) and int(number) in groups:
            return (int(number),)
        nearest = difflib.get_close_matches(str(given), list(names), 1)
        raise InputError(
            f"Boundary '{name}' asks for the tag {given!r}, which the mesh does not have. "
            + (f"Did you mean '{nearest[0]}'? " if nearest else "")
            + (f"Its tags are {self._list(list(groups))}." if groups else "It has no tags: ")
            + ("" if groups else "select with `where` or `rest`.")
        )

    def _in_group(self, tag: int) -> NDArray[np.bool_]:
        return np.isin(self.facets, self.domain.groups[tag])

    def _list(self, tags: list[int]) -> str:
        names = {tag: name for name, group in self.domain.names.items() for tag in group}
        return ", ".join(f"{t} ('{names[t]}')" if t in names else str(t) for t in sorted(tags))

    def _count(self, chosen: NDArray[np.bool_]) -> int:
        return self.cells.comm.allreduce(int(chosen.sum()))

    def _largest(self, values: Indices) -> int:
        return self.cells.comm.allreduce(int(values.max(initial=-1)), op=MPI.MAX)

    def _describe(self, chosen: NDArray[np.bool_]) -> str:
        corners = self.cells.points[self.cells.facet_vertices[self.facets[chosen]]]
        low = total(self.cells.comm, corners.min(axis=(0, 1), initial=np.inf), MPI.MIN)
        high = total(self.cells.comm, corners.max(axis=(0, 1), initial=-np.inf), MPI.MAX)
        spans = (f"{axis} {a:.6g} to {b:.6g}" for axis, a, b in zip("xyz", low, high, strict=False))
        return f"{self._count(chosen)} facets ({', '.join(spans)})"
