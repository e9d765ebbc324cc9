"""What the picture of a flow shows: a plane, a raster on it, and the fields at its pixels."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from streamhhj.output.cut import best_cut
from streamhhj.output.raster import Grid, sample
from streamhhj.output.sampling import Array, Geometry, SampledFunction, Solution
from streamhhj.parallel import total

_WIDTH, _HEIGHT, _PIXELS = 1200, 620, {2: 380_000, 3: 200_000}  # upper limits
_WIDEST, _TALLEST = 8.0, 4.0  # thinner domains are stretched to these ratios


@dataclass(frozen=True)
class View:
    """Images of shape (rows, columns, ...), NaN outside the fluid."""

    grid: Grid
    speed: Array
    pressure: Array
    velocity: Array  # along grid.axes[0] and grid.axes[1]
    stream_function: Array | None  # only if its contours are the streamlines
    time: float | None


def view_of(flow: Solution) -> View | None:
    """The view, on rank 0. Collective."""
    fields = [velocity := SampledFunction(flow.velocity), SampledFunction(flow.pressure)]
    axes: Array
    if velocity.geometry.dim == 2:
        axes, level = np.eye(2), 0.0
        if _is_stream_function(psi := SampledFunction(flow.stream_function), velocity):
            fields.append(psi)
    else:
        axes, level = best_cut(velocity, SampledFunction(flow.stress))
    grid = _grid(velocity.geometry, axes, level)
    image = sample(grid, fields)
    if image is None:
        return None
    u, pressure = image[..., : len(axes)], image[..., len(axes)]
    psi_image = image[..., -1] if len(fields) == 3 else None
    speed = np.sqrt(np.einsum("rci,rci->rc", u, u))
    return View(grid, speed, pressure, u @ axes[:2].T, psi_image, flow.time)


def _is_stream_function(psi: SampledFunction, velocity: SampledFunction) -> bool:
    """Whether psi is continuous and u = curl psi. Round a hole with a net flux none can be."""
    geometry = psi.geometry
    largest = np.zeros(2)  # of the mismatch, and of the velocity
    for cells in geometry.chunks():
        u = velocity(cells, geometry.centre)
        curl = psi.gradient(cells, geometry.centre)[..., ::-1] * [1, -1]
        largest = np.maximum(largest, [np.abs(curl - u).max(), np.abs(u).max()])
    mismatch, speed = total(geometry.comm, largest, MPI.MAX)
    return bool(mismatch <= 1e-4 * speed) and not psi.element.discontinuous


def _grid(geometry: Geometry, axes: Array, level: float) -> Grid:
    """Pixels over the cells that meet the plane, square unless the domain is very thin."""
    reach = np.full((2, 2), -np.inf)  # (-lowest, highest) of (u, v)
    for cells in geometry.chunks():
        nodes = geometry.nodes(cells) @ axes.T
        height = nodes[..., 2:] - level
        nodes = nodes[((height.min(axis=1) <= 0) & (height.max(axis=1) >= 0)).all(axis=1), :, :2]
        reach = np.maximum(reach, np.max([-nodes, nodes], axis=(1, 2), initial=-np.inf))
    low, high = total(geometry.comm, reach, MPI.MAX) * [[-1], [1]]
    size = high - low
    ratio = float(np.clip(size[0] / size[1], 1 / _TALLEST, _WIDEST))
    rows = min(_HEIGHT, _WIDTH / ratio, (_PIXELS[geometry.dim] / ratio) ** 0.5)
    u, v = (
        start + length * (np.arange(n) + 0.5) / n
        for start, length, n in zip(low, size, (round(rows * ratio), round(rows)), strict=True)
    )
    return Grid(axes, u, v, level)
