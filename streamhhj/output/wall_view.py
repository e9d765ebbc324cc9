"""What the picture of a 3D boundary shows: a parallel projection, made with a depth buffer.

Each rank draws its own facets, and only pixels travel to rank 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from streamhhj.output.raster import covered
from streamhhj.output.sampling import Array, Indices, Solution
from streamhhj.parallel import together, total
from streamhhj.solution.lattices import lagrange_values, subdivision
from streamhhj.solution.shear import BoundaryFields

_WIDTH, _HEIGHT, _PIXELS = 1000, 520, 230_000  # upper limits
_AZIMUTH, _ELEVATION = np.radians(32), np.radians(22)
_TRIANGLES = 12_000  # fewer facets are divided, to show their curvature and their polynomials
_LONGEST = 25  # more slender domains are shortened to this ratio
_BATCH = 2048  # triangles
_LIGHT = np.array([-0.35, 0.5, 0.79])  # in the camera's frame
_LAYERS = _NEARNESS, _SHEAR, _PRESSURE, _BRIGHTNESS, _BOUNDARY, _IS_WALL = range(6)


@dataclass(frozen=True)
class WallView:
    """Images (rows, columns), NaN where no boundary is seen."""

    camera: Array  # (3, 3), orthonormal rows: rightwards, upwards, towards the viewer
    nearness: Array  # in pixels
    shear: Array  # its magnitude; also NaN where the boundary is no wall
    pressure: Array
    brightness: Array  # from 0 to 1
    boundary: Array  # its number
    is_cut_away: bool  # whether the near side is left out, to show what is inside
    shortening: float  # the factor by which the longest extent is drawn too short
    time: float | None


def wall_view_of(flow: Solution) -> WallView | None:
    """The view, on rank 0. Collective."""
    walls, comm = flow.boundary_fields, flow.domain.mesh.comm
    axes, extents = _main_axes(comm, walls.x)
    camera, shortening = _camera(axes), max(float(extents[0] / extents[1]) / _LONGEST, 1.0)
    projection = camera @ axes.T @ np.diag([1 / shortening, 1, 1]) @ axes
    low, high = _bounds(comm, walls.x @ projection.T)
    width, height = (high - low)[:2]
    scale = min(_WIDTH / width, _HEIGHT / height, (_PIXELS / width / height) ** 0.5)
    shape = int(height * scale) + 9, int(width * scale) + 9
    parts = int(np.clip(np.sqrt(_TRIANGLES / comm.allreduce(len(walls.x))).round(), 1, 24))

    # The nearest facets that show the viewer their outer side, and those that show their wet one.
    buffer = _DepthBuffer(2 * shape[0] * shape[1])
    with together(comm):
        for corners in _triangles(walls, projection, parts):  # (triangles, 3, 3 + layers)
            xy = (corners[..., :2] - low[:2]) * scale + 4
            is_wet = corners[..., 2].mean(axis=1) < 0
            owner, pixels, values = covered(shape, xy, corners[..., 3:])
            buffer.draw(pixels + is_wet[owner] * shape[0] * shape[1], values)
    gathered = comm.gather(buffer.drawn() if comm.rank else None)
    if gathered is None:
        return None
    for pixels, values in gathered[1:]:
        buffer.draw(pixels, values)

    layers = buffer.layers.reshape(len(_LAYERS), 2, *shape)
    layers[_BOUNDARY:] = layers[_BOUNDARY:].round()
    layers[_SHEAR][layers[_IS_WALL] == 0] = np.nan
    outside, inside = layers.swapaxes(0, 1)
    is_cut_away = _shows_more(inside, outside)
    nearness, shear, pressure, brightness, boundary, _ = inside if is_cut_away else outside
    images = nearness * scale, shear, pressure, brightness, boundary
    return WallView(camera, *images, is_cut_away, shortening, flow.time)


class _DepthBuffer:
    """Keeps for each pixel the nearest values that were drawn. `layers` is (layers, pixels)."""

    def __init__(self, pixels: int) -> None:
        self.layers = np.full((len(_LAYERS), pixels), np.nan)
        self._nearness = np.full(pixels, -np.inf)

    def draw(self, pixels: Indices, values: Array) -> None:
        """`values` is (layers, pixels). A pixel may come more than once."""
        np.maximum.at(self._nearness, pixels, values[_NEARNESS])
        wins = np.flatnonzero(values[_NEARNESS] == self._nearness[pixels])
        pixels = pixels[wins]
        for layer, row in zip(self.layers, values, strict=True):
            layer[pixels] = row[wins]

    def drawn(self) -> tuple[Indices, Array]:
        pixels = np.flatnonzero(np.isfinite(self._nearness))
        return pixels, self.layers[:, pixels]


def _main_axes(comm: MPI.Comm, x: Array) -> tuple[Array, Array]:
    """Orthonormal rows (3, 3), and the boundary's extents along them, the longest first."""
    corners = x[:, :3]
    area = np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)), axis=1)
    centres = corners.mean(axis=1)
    arms = centres - total(comm, area @ centres) / total(comm, area.sum())
    principal = comm.bcast(np.linalg.eigh(total(comm, arms.T * area @ arms))[1].T)
    principal *= np.sign(principal[range(3), np.abs(principal).argmax(axis=1)])[:, None]

    # The coordinate axes are kept unless the principal ones give a much smaller box.
    frames = np.eye(3), principal
    extents = [np.ptp(_bounds(comm, x @ frame.T), axis=0) for frame in frames]
    chosen = int(extents[1].prod() < 0.6 * extents[0].prod())
    order = np.argsort(-(extents[chosen] / extents[chosen].max()).round(2), kind="stable")
    return frames[chosen][order], extents[chosen][order]


def _camera(axes: Array) -> Array:
    """Look at the broad side, turned a little, with the longest extent running across."""
    across, up = axes[:2]
    ahead = np.cross(across, up)

    right = np.cos(_AZIMUTH) * across + np.sin(_AZIMUTH) * ahead
    level = np.cross(right, up)
    towards = np.cos(_ELEVATION) * level + np.sin(_ELEVATION) * up
    return np.array([right, np.cross(towards, right), towards])


def _bounds(comm: MPI.Comm, x: Array) -> tuple[Array, Array]:
    low = total(comm, x.min(axis=(0, 1), initial=np.inf), MPI.MIN)
    return low, total(comm, x.max(axis=(0, 1), initial=-np.inf), MPI.MAX)


def _triangles(walls: BoundaryFields, projection: Array, parts: int) -> Iterator[Array]:
    """Batches (triangles, 3, 3 + layers): at each corner x, y, the normal's z, and the layers."""
    table = lagrange_values(walls.degree, subdivision(2, parts).reshape(-1, 2))
    step = max(_BATCH // parts**2, 1)
    for start in range(0, len(walls.x), step):
        rows = slice(start, start + step)
        x = table @ walls.x[rows] @ projection.T
        normal = table @ walls.normal[rows] @ np.linalg.inv(projection)
        normal /= np.linalg.norm(normal, axis=-1, keepdims=True)
        layers = np.broadcast_arrays(
            x[..., 0],
            x[..., 1],
            normal[..., 2],
            x[..., 2],
            np.linalg.norm(table @ walls.shear[rows], axis=-1),
            walls.pressure[rows] @ table.T,
            np.maximum(np.sign(normal[..., 2]) * (normal @ _LIGHT), 0),
            walls.boundary[rows, None],
            walls.is_wall[rows, None],
        )
        yield np.stack(layers, axis=-1).reshape(-1, 3, len(layers))


def _shows_more(inside: Array, outside: Array) -> bool:
    """Whether the inside has more walls in sight, or clearly more shear: then it has obstacles."""

    def walls(image: Array) -> int:
        areas = np.bincount(image[_BOUNDARY][image[_IS_WALL] == 1].astype(int))
        return int((areas > 20).sum())

    more_shear = np.nansum(inside[_SHEAR]) > 1.15 * np.nansum(outside[_SHEAR])
    return bool(walls(inside) > walls(outside) or more_shear)
