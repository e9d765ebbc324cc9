"""A segmented image of a porous sample, and the mesh of its pores."""

import os
from collections.abc import Sequence
from dataclasses import replace
from math import factorial
from numbers import Integral
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh import entities, refinement, rows
from streamhhj.mesh.arrays import Arrays
from streamhhj.mesh.boxes import SIDES, lattice_points, split_bricks
from streamhhj.mesh.domain import Domain
from streamhhj.mesh.enclosure import Enclosure
from streamhhj.mesh.formats import images
from streamhhj.mesh.partition import partition
from streamhhj.mesh.partners import Partners
from streamhhj.mesh.periodic import axes_of
from streamhhj.mesh.pores import open_pores
from streamhhj.mesh.reading import blaming
from streamhhj.parallel import together
from streamhhj.progress import log

_MOST_LISTED = 12  # values, in a message


class NoOpenPoreError(InputError):
    """The image has nothing to mesh."""


class Image:
    """A 2D or 3D image, indexed [y, x] or [z, y, x]. Making it, and `domain`, are collective.

    Args:
        source: An array, a .npy file, a TIFF stack, a folder of TIFF slices, or raw bytes.
        spacing: A voxel's size, or its sizes along x, y and z.
        fluid: The pores' value; or a list of values; or a range such as "0:120", ends included.
            An image of zeros and one other value needs none: the other value is then fluid.
        shape, dtype: Those of raw bytes, as NumPy takes them. The dtype is uint8 by default.
        comm: The ranks that share the image.

    Attributes:
        counts: The voxels along x, y and z.
        porosity: The share of the voxels that are fluid, in closed pores too.
    """

    def __init__(
        self,
        source: Any,
        *,
        spacing: float | Sequence[float] = 1.0,
        fluid: Any = None,
        shape: Sequence[int] | None = None,
        dtype: Any = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        self.comm = comm
        is_file = isinstance(source, str | os.PathLike)
        name = Path(source) if is_file else "The array"
        with together(comm), blaming(name):
            if shape is not None and not all(isinstance(n, Integral) and n > 0 for n in shape):
                raise InputError(f"The shape is {shape}. Give whole numbers, 1 or more.")
            if is_file:
                layers = images.open_file(Path(source), shape, dtype)
            else:
                layers = images.of_array(np.asarray(source))
            if len(layers.shape) not in (2, 3) or 0 in layers.shape:
                raise InputError(f"The image has the shape {layers.shape}. Give one in 2D or 3D.")
            self._layers = rows.share(comm, layers.shape[0])
            values = layers.read(self._layers)
        self.counts = np.array(layers.shape[::-1], dtype=np.int64)
        self._spacing = _checked_spacing(spacing, len(self.counts))
        with blaming(name, InputError):
            self._fluid = _fluid_voxels(comm, values, fluid)
        self.porosity = comm.allreduce(int(self._fluid.sum())) / int(self.counts.prod())

    def domain(self, periodic: Any = None, refine: int = 0) -> Domain:
        """The mesh of the open pores: 2 triangles or 6 tetrahedra for each voxel.

        Its sides are named like those of `box`, and the solid's surface is "walls".

        Args:
            periodic: The axes along which the image repeats; True for all.
            refine: How many times to halve every edge.
        """
        comm, dim, counts = self.comm, len(self.counts), self.counts
        refinement.check_options(1, refine)
        if (axes := axes_of(periodic, dim)) is None:
            raise InputError('An image repeats along its axes. Name those, as in ["x", "y"].')
        is_open = open_pores(comm, self._fluid, [axis in axes for axis in range(dim)][::-1])
        voxels = comm.allreduce(int(is_open.sum()))
        if not voxels:
            raise NoOpenPoreError(
                f"No pore leads through the image, whose porosity is {self.porosity:.3g}. Check "
                "which value is `fluid`."
            )
        refinement.check_size(comm, dim, voxels * factorial(dim), refine)

        origins = np.argwhere(is_open)[:, ::-1]
        origins[:, -1] += self._layers.start
        cells = split_bricks(origins, counts).reshape(-1, dim + 1)
        points = lattice_points(comm, counts)[1] * self._spacing
        no_facets = np.zeros((0, dim), dtype=np.int64)
        arrays = Arrays(dim, points, cells, no_facets, no_facets[:, 0])
        mesh = partition(comm, arrays, has_plates=True)[0]

        size = counts * self._spacing
        closed = float(size.prod() * (self.porosity - voxels / counts.prod()))
        enclosure = Enclosure(0 * size, size, float(size.prod()), np.diag(size)[axes], closed)
        domain = replace(_with_groups(mesh, enclosure, axes), enclosure=enclosure)
        return refinement.refined(domain, refine)


def _checked_spacing(spacing: Any, dim: int) -> NDArray[np.float64]:
    try:
        sizes = np.broadcast_to(np.array(spacing, dtype=float), dim)
    except (TypeError, ValueError):
        sizes = np.zeros(dim)
    if not np.all((sizes > 0) & np.isfinite(sizes)):
        raise InputError(f"The spacing is {spacing!r}. Give one positive size, or {dim}.")
    return sizes


def _fluid_voxels(comm: MPI.Comm, values: NDArray, fluid: Any) -> NDArray[np.bool_]:
    """Which of this rank's voxels are fluid. Collective."""
    distinct = np.unique(values)
    ends = np.append(distinct[: _MOST_LISTED + 1], distinct[-1:])
    present = np.unique(np.concatenate(comm.allgather(ends)))
    if not np.isfinite(present).all():
        raise InputError("The image has values that are not finite. Replace them.")
    words = [f"{value:g}" for value in present.tolist()]
    listed = ", ".join(words)
    if len(words) > _MOST_LISTED:
        listed = f"{', '.join(words[:_MOST_LISTED])}, ... up to {words[-1]}"

    if fluid is None:
        if np.count_nonzero(present) > 1:
            raise InputError(
                f"The image has the values {listed}. Say which are `fluid`: a value, several, or "
                f"a range such as {words[0]}:{words[(len(words) - 1) // 2]}."
            )
        if values.dtype != bool and present.any():
            other = words[np.flatnonzero(present)[0]]
            log.warning(
                f"The image's value {other} is taken for fluid. If 0 is, give `fluid` as 0."
            )
        return values != 0
    chosen = np.zeros(values.shape, dtype=bool)
    for low, high in _ranges(fluid):
        chosen |= (low <= values) & (values <= high)
    if not comm.allreduce(chosen.any(), op=MPI.LOR):
        raise InputError(f"No voxel has the `fluid` value {fluid}. The values are {listed}.")
    return chosen


def _ranges(fluid: Any) -> list[tuple[float, float]]:
    """The least and the greatest value of each entry of `fluid`."""
    ranges = []
    for entry in fluid if isinstance(fluid, list | tuple | np.ndarray) else [fluid]:
        try:
            if isinstance(entry, str) and ":" in entry:
                low, high = (end.strip() for end in entry.split(":"))
                ranges.append((float(low or "-inf"), float(high or "inf")))
            else:
                ranges.append((float(entry), float(entry)))
        except (TypeError, ValueError):
            raise InputError(
                f'`fluid` is {fluid!r}. Give a value, several, or a range such as "0:120".'
            ) from None
    return ranges


def _with_groups(mesh: dolfinx.mesh.Mesh, enclosure: Enclosure, axes: list[int]) -> Domain:
    """On a periodic side, a facet that faces solid across the period is a wall."""
    dim = mesh.topology.dim
    boundary = entities.boundary_facets(mesh)
    corners = entities.vertex_points(mesh)[entities.incidence(mesh, dim - 1, 0)[boundary]]
    is_paired = np.isin(boundary, Partners(mesh, enclosure.translations).facets if axes else [])
    tags = np.full(len(boundary), 2 * dim + 1)
    for axis in range(dim):
        for end, level in enumerate((enclosure.low[axis], enclosure.high[axis])):
            on_side = (corners[:, :, axis] == level).all(axis=1)
            tags[on_side & (is_paired | (axis not in axes))] = 2 * axis + end + 1
    groups, names = {}, {}
    for tag, name in enumerate([*SIDES[: 2 * dim], "walls"], start=1):
        facets = entities.on_any_rank(mesh, dim - 1, boundary[tags == tag])
        if mesh.comm.allreduce(len(facets)):
            groups[tag], names[name] = facets, (tag,)
    return Domain(mesh, groups, names)
