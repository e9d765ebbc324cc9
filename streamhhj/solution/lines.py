"""The velocity and the pressure at evenly spaced points of a straight line."""

from collections.abc import Sequence

import numpy as np

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.cells import Cells
from streamhhj.errors import InputError
from streamhhj.solution.fields import CellFields
from streamhhj.solution.forces import checked_point
from streamhhj.solution.probes import locate_along, mean_values

DEFAULT_POINTS, MOST_POINTS = 101, 100_000


class Line:
    """A line's points, found in the mesh. Collective."""

    def __init__(
        self,
        cells: Cells,
        label: str,
        start: Sequence[float],
        end: Sequence[float],
        points: int = DEFAULT_POINTS,
    ) -> None:
        first = checked_point(start, cells.dim, f"start of the {label}")
        last = checked_point(end, cells.dim, f"end of the {label}")
        if not (isinstance(points, int | np.integer) and 2 <= points <= MOST_POINTS):
            raise InputError(
                f"The {label} has {points!r} points. Give a whole number from 2 to {MOST_POINTS}."
            )
        if np.array_equal(first, last):
            raise InputError(f"The {label} ends where it starts. For one point, use a probe.")
        self._cells = cells
        self._x = np.linspace(first, last, points)
        self._places = locate_along(cells, self._x)
        if not cells.comm.allreduce(len(self._places)):
            raise InputError(
                f"The {label} from {tuple(first.tolist())} to {tuple(last.tolist())} has no point "
                "in the domain. Move it into the fluid; mind the mesh's units."
            )

    def table(self, motion: CellFields, dynamics: CellFields) -> dict[str, Array]:
        """Columns by name, the same in 2D and 3D. The fields are NaN outside the fluid."""
        count, dim = self._x.shape
        _ = dynamics.pressure
        samplers = motion.velocity_at, dynamics.pressure_at
        values = mean_values(self._cells, self._places, (count, dim + 1), samplers)
        x, velocity = np.zeros((2, count, 3))
        x[:, :dim], velocity[:, :dim] = self._x, values[:, :dim]
        velocity[np.isnan(values[:, 0])] = np.nan
        return {
            **dict(zip("xyz", x.T, strict=True)),
            "distance": np.linalg.norm(x - x[0], axis=1),
            **{f"velocity_{axis}": part for axis, part in zip("xyz", velocity.T, strict=True)},
            "pressure": values[:, dim],
        }
