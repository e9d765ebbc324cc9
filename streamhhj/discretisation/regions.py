"""Which cells each region has, and data that differ from region to region. All is collective."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.errors import InputError
from streamhhj.mesh import Domain, entities
from streamhhj.mesh.carving import carve, cells_at_facets
from streamhhj.parallel import together
from streamhhj.problem.conditions import BoundaryCondition, Wall
from streamhhj.problem.data import Field, Sampler
from streamhhj.problem.regions import Region

# `where` sees each vertex this share of the way to its cell's centre. So a cell on a region's
# surface is judged alike by < and <=, and whatever the rounding of its coordinates.
INWARDS = 1e-2


def fluid_domain(
    domain: Domain, regions: Mapping[Any, Region], conditions: Mapping[Any, BoundaryCondition]
) -> Domain:
    """The domain without its solid regions, and slit along the interior facets of its walls."""
    mesh = domain.mesh
    solids = select_regions(domain, regions, solid=True)
    walls = [np.zeros(0, dtype=np.int32)]
    for keys, condition in conditions.items():
        if isinstance(condition, Wall) and condition.where is None and not condition.rest:
            given = keys if condition.tags is None else condition.tags
            for each in given if isinstance(given, tuple | list) else [given]:
                walls += [domain.groups[tag] for tag in _tags(each, domain.groups, domain.names)]
    facets = np.concatenate(walls)
    owned_cells = np.arange(entities.owned(mesh, mesh.topology.dim))
    plates = facets[cells_at_facets(mesh, owned_cells)[facets] == 2]
    return carve(domain, solids, plates) if solids or mesh.comm.allreduce(len(plates)) else domain


def select_regions(
    domain: Domain, regions: Mapping[Any, Region], solid: bool = False
) -> dict[str, Indices]:
    """The owned cells of each region of fluid, or of each `solid` one. None may be in two."""
    mesh = domain.mesh
    owners = np.full(entities.owned(mesh, mesh.topology.dim), -1)
    found: dict[str, Indices] = {}
    for key, region in regions.items():
        if not isinstance(region, Region):
            raise InputError(f"Region {key!r} is given {region!r}. Give Region(...).")
        if bool(region.solid) != solid:
            continue
        if region.where is None:
            cells = _tagged(domain, key, key if region.tags is None else region.tags)
        else:
            cells = _inside(domain, key, region.where)
        if not mesh.comm.allreduce(len(cells)):
            raise InputError(
                f"Region '{key}' is empty: it selects no cell. `where` must hold at every vertex "
                "of a cell."
            )
        other = max(mesh.comm.allgather(owners[cells].max(initial=-1)))
        if other >= 0:
            shared = entities.cell_nodes(mesh, cells[owners[cells] == other]).mean(axis=1)
            count, place = entities.first_place(mesh.comm, shared)
            raise InputError(
                f"Regions '{list(found)[other]}' and '{key}' both take {count} cell(s), one at "
                f"{place}. Let only one take them."
            )
        owners[cells] = len(found)
        found[str(key)] = cells
    return found


def _tags(given: Any, groups: Mapping[int, Any], names: Mapping[str, Sequence[int]]) -> list[int]:
    """Those that a group's name or number stands for, if the mesh has it."""
    if isinstance(given, str) and given in names:
        return list(names[given])
    number = int(given) if isinstance(given, str) and given.isdecimal() else given
    return [int(number)] if isinstance(number, Integral) and int(number) in groups else []


def _tagged(domain: Domain, name: Any, tags: Any) -> Indices:
    """The cells in the mesh's groups `tags`: a number, a name, or a list of those."""
    groups, names = domain.cell_groups, domain.cell_names
    members = [np.zeros(0, dtype=np.int32)]
    for given in [tags] if isinstance(tags, str | Integral) else tags:
        if numbers := _tags(given, groups, names):
            members += [groups[tag] for tag in numbers]
            continue
        message = f"Region '{name}' asks for the tag {given!r}, which no cell of the fluid has. "
        if nearest := difflib.get_close_matches(str(given), list(names), 1):
            message += f"Did you mean '{nearest[0]}'? "
        if not groups:
            raise InputError(f"{message}The cells have no tags: select with `where`.")
        words = {tag: f" ('{text}')" for text, tagged in names.items() for tag in tagged}
        listed = ", ".join(f"{tag}{words.get(tag, '')}" for tag in sorted(groups)[:50])
        raise InputError(f"{message}The cells' tags are {listed}.")
    return np.unique(np.concatenate(members))


def _inside(domain: Domain, name: Any, where: Callable[..., Any]) -> Indices:
    """The cells at all of whose vertices `where` holds."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    corners = entities.cell_nodes(mesh)[:, : dim + 1]
    corners = corners + INWARDS * (corners.mean(axis=1, keepdims=True) - corners)
    points = np.zeros((3, len(corners) * (dim + 1)))
    points[:dim] = corners.reshape(-1, dim).T
    with together(mesh.comm):
        holds = np.asarray(where(points)) if len(corners) else np.zeros(0, dtype=bool)
        if holds.dtype != bool or holds.shape not in ((), points.shape[1:]):
            raise InputError(f"`where` of region '{name}' must give true or false for each point.")
    return np.flatnonzero(np.broadcast_to(holds, points.shape[1:]).reshape(-1, dim + 1).all(axis=1))


def pieces[T](
    count: int, default: T, replacements: Sequence[tuple[Indices, T]]
) -> list[tuple[Indices, T]]:
    """The `replacements`, each with its cells, after the `default` on the rest of `count` cells."""
    is_left = np.ones(count, dtype=bool)
    for cells, _ in replacements:
        is_left[cells] = False
    return [(np.flatnonzero(is_left), default), *replacements]


class ByRegion(Field):
    """A field on the owned cells, which the `pieces` divide. Each is evaluated on its own alone."""

    def __init__(self, pieces: Sequence[tuple[Indices, Field]]) -> None:
        self._fields = [field for _, field in pieces]
        first = self._fields[0]
        super().__init__(first.name, None, first.size, first.mesh)
        self._piece_of = np.zeros(sum(len(cells) for cells, _ in pieces), dtype=np.int32)
        for number, (cells, _) in enumerate(pieces):
            self._piece_of[cells] = number
        degrees = [field.degree for field in self._fields if field.degree is not None]
        self.degree = max(degrees) if len(degrees) == len(pieces) else None
        self.steady = all(field.steady for field in self._fields)
        self.timed = any(field.timed for field in self._fields)

    @property
    def is_zero(self) -> bool:
        return all(field.is_zero for field in self._fields)

    def sampler(self, points: Array, time: float) -> Sampler:
        samplers = [field.sampler(points, time) for field in self._fields]

        def sample(cells: NDArray[np.integer], x: Array) -> Array:
            values, piece_of = np.zeros((self.size, *x.shape[1:])), self._piece_of[cells]
            for number in np.unique(piece_of):
                rows = piece_of == number
                values[:, rows] = samplers[number](cells[rows], x[:, rows])
            return values

        return sample
