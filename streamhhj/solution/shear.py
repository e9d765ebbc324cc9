"""The wall shear stress: the tangential part of the traction that the fluid exerts on a wall.

Walls are the `Wall` boundaries, and those whose prescribed velocity has no normal part, such as a
lid or a turning shaft. Inlets, openings and slip boundaries are none.
"""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.boundaries import Boundary
from streamhhj.discretisation.cells import Chunk
from streamhhj.discretisation.surface import Surface
from streamhhj.parallel import total
from streamhhj.problem.conditions import Velocity, Wall
from streamhhj.problem.data import Field
from streamhhj.solution.fields import CellFields
from streamhhj.solution.lattices import lattice

# A boundary slides if its facets' fluxes are below this share of its speed times its area. Flat
# facets on a turning body are not quite tangential to its velocity.
SLIDING = 0.05
_ROUND_OFF = 1e-10

type Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class BoundaryFields:
    """This rank's boundary facets, with values at the evenly spaced nodes of one degree on each.

    Attributes:
        names: Of the boundaries; `boundary` (facets,) counts along them.
        is_wall: (facets,). Elsewhere the shear is zero.
        cells, sides: (facets,): each facet's cell, and its number in that cell, as in DOLFINx.
        x, normal, shear: (facets, nodes, dim). The normal points out of the fluid.
        pressure: (facets, nodes).
    """

    names: tuple[str, ...]
    degree: int
    boundary: Indices
    is_wall: Mask
    cells: Indices
    sides: Indices
    x: Array
    normal: Array
    shear: Array
    pressure: Array


class WallShear:
    """Making one is collective, and so are its methods but `at`.

    Attributes:
        is_wall: (cells, sides).
        walls: The names of the boundaries that are walls throughout.
    """

    def __init__(self, fields: CellFields, in_time: bool) -> None:
        self._fields, self._in_time = fields, in_time
        model, cells = fields.model, fields.cells
        _ = fields.pressure  # collective, and ranks with no wall would not ask
        self.is_wall = np.zeros((cells.count, cells.dim + 1), dtype=bool)
        self.walls: set[str] = set()
        if not model.boundaries:
            self.is_wall.flat[model.selector.slots] = True
        for boundary in model.boundaries:
            is_wall = np.full(len(boundary.slots), isinstance(boundary.condition, Wall))
            if isinstance(boundary.condition, Velocity):
                is_wall = self._tangential(boundary, boundary.condition)
            self.is_wall.flat[boundary.slots] = is_wall
            may_be_wall = isinstance(boundary.condition, Wall | Velocity)
            if may_be_wall and cells.comm.allreduce(bool(is_wall.all()), op=MPI.LAND):
                self.walls.add(boundary.name)

    def _tangential(self, boundary: Boundary, condition: Velocity) -> Mask:
        """(facets,): all of a boundary that slides, or else the facets that nothing crosses."""
        surface, cells = boundary.surface, self._fields.cells
        velocity = surface.evaluate(self._fields.state.boundary.expansions[boundary.name])
        outflow = np.sum(velocity * surface.normal, axis=0)  # (facets, points)
        speed = np.linalg.norm(velocity, axis=0)
        sums = [abs(surface.integrals(outflow)).sum(), surface.integrals(speed).sum()]
        crossing, moving = total(cells.comm, sums)
        if moving == 0:
            # An inlet whose valve is shut for the moment is still an inlet.
            data = Field(boundary.name, condition.value, cells.dim, cells.mesh)
            return np.full(len(speed), data.steady or not self._in_time)
        if crossing < SLIDING * moving:
            return np.full(len(speed), True)
        fastest = total(cells.comm, speed.max(initial=0), MPI.MAX)
        return abs(outflow).max(axis=1) <= _ROUND_OFF * fastest

    def mean_and_max(self, surface: Surface) -> tuple[float, float] | None:
        """Of the shear's magnitude, over the walls among these facets; None if there are none."""
        cells = self._fields.cells
        is_wall = self.is_wall.flat[surface.slots]
        corners = lattice(cells.dim - 1, 1)
        size = np.zeros((len(is_wall), len(surface.points) + len(corners)))
        for rows, chunk, points in surface.parts(is_wall):
            side = surface.sides[rows[0]]
            points = np.vstack([points, cells.simplex.on_facet(side, corners)])
            size[rows] = np.linalg.norm(self._on_side(chunk, points, side), axis=0)
        integrands = is_wall[:, None], size[:, : -len(corners)]
        area, integral = total(cells.comm, [surface.integrals(each).sum() for each in integrands])
        largest = total(cells.comm, size.max(initial=0), MPI.MAX)
        return (float(integral / area), float(largest)) if area else None

    def at(self, chunk: Chunk, points: Array) -> Array:
        """(dim, cells, points): that of each cell's nearest wall, or zero if it has none."""
        shear = np.zeros((points.shape[1], len(chunk.cells), len(points)))
        if (rows := self.is_wall[chunk.cells].any(axis=1)).any():
            at_walls = replace(chunk, cells=chunk.cells[rows])
            shear[:, rows] = self._fields.wall_shear_at(at_walls, points, self.is_wall)
        return shear

    def on_boundary(self) -> BoundaryFields:
        """The shear and the pressure on the whole boundary, exactly on straight cells."""
        fields, model, cells = self._fields, self._fields.model, self._fields.cells
        degree = max(model.basis.degree - 1, cells.geometry_degree)
        nodes, slots = lattice(cells.dim - 1, degree), model.selector.slots
        surface = Surface(cells, model.basis, slots, (nodes, np.zeros(len(nodes))))
        numbers = np.zeros(self.is_wall.size, dtype=np.int32)
        for number, boundary in enumerate(model.boundaries):
            numbers[boundary.slots] = number

        is_wall = self.is_wall.flat[slots]
        shear, pressure = np.zeros_like(surface.x), np.zeros_like(surface.stretch)
        for rows, chunk, points in surface.parts(np.ones_like(is_wall)):
            pressure[rows] = fields.pressure_at(chunk, points)
        for rows, chunk, points in surface.parts(is_wall):
            shear[:, rows] = self._on_side(chunk, points, surface.sides[rows[0]])
        return BoundaryFields(
            names=tuple(boundary.name for boundary in model.boundaries) or ("walls",),
            degree=degree,
            boundary=numbers[slots],
            is_wall=is_wall,
            cells=surface.members,
            sides=cells.orders[cells.frames[surface.members], surface.sides],
            x=np.moveaxis(surface.x, 0, -1),
            normal=np.moveaxis(surface.normal, 0, -1),
            shear=np.moveaxis(shear, 0, -1),
            pressure=pressure,
        )

    def _on_side(self, chunk: Chunk, points: Array, side: int) -> Array:
        """(dim, cells, points), with that side's normal even where it meets another wall."""
        marked = np.broadcast_to(np.arange(self.is_wall.shape[1]) == side, self.is_wall.shape)
        return self._fields.wall_shear_at(chunk, points, marked)
