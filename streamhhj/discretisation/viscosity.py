"""The viscosity on the cells: its values at the points of one quadrature rule."""

import hashlib
from collections.abc import Sequence
from weakref import WeakSet

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array, Basis, Indices, legendre, quadrature
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.errors import InputError
from streamhhj.mesh import entities
from streamhhj.parallel import together, total
from streamhhj.problem.data import Field
from streamhhj.problem.viscosity import ShearLaw
from streamhhj.progress import log

ROUND_OFF = 1e-13  # values that differ by less than this share are equal
JUMP = 30  # a ratio of viscosities that counts as a large jump
ROUGH = 0.25  # a logarithm that is further from linear than this share of its range has a jump

_warned: WeakSet[Cells] = WeakSet()

# Some of this rank's cells, and what the user gave for them. Every rank has the same list of data.
type Pieces = Sequence[tuple[Indices, Field | ShearLaw]]


def rule_degree(cells: Cells, basis: Basis) -> int:
    """That of the rule at whose points, in each cell's native frame, the viscosity is taken."""
    return 2 * basis.degree + (2 * cells.geometry_degree if True in cells.shapes else 0)


def sample_viscosity(
    cells: Cells, basis: Basis, pieces: Pieces, time: float, rates: Array | None = None
) -> Array:
    """The values (cells, points), which must be positive. Collective.

    `rates` are the shear rates at those points. Without them, a law is taken at the rate 1.
    """
    points, _ = quadrature(cells.dim, rule_degree(cells, basis))
    values = np.ones((cells.count, len(points)))
    rates = np.ones_like(values) if rates is None else rates
    has_law = np.zeros(cells.count, dtype=bool)
    for members, data in pieces:
        has_law[members] = is_law = isinstance(data, ShearLaw)
        if isinstance(data, ShearLaw):
            sampler = data.sampler(points, time, rates)
        else:
            sampler = data.sampler(points, time)
        with together(cells.comm):
            for chunk in cells.chunks(len(points), members, native=True):
                x = cells.positions(chunk, cells.from_native(chunk.frame, points))
                found = sampler(chunk.cells, x)[0]
                _check(data.name, found, x, rates[chunk.cells] if is_law else None)
                values[chunk.cells] = found
    _move_jumps_to_facets(cells, basis, values, np.flatnonzero(~has_law))
    return values


def _move_jumps_to_facets(cells: Cells, basis: Basis, values: Array, among: Indices) -> None:
    """Give a cell with a large jump inside the values of its larger part, in place. Collective.

    Otherwise a few stiff points would lock the whole cell, and no iteration would converge.
    """
    points, weights = quadrature(cells.dim, rule_degree(cells, basis))
    steep = among[(values.max(axis=1) > JUMP * values.min(axis=1))[among]]
    logarithms = np.log(values[steep])
    linear = legendre(1, points)[0]
    misfits = logarithms - (logarithms * weights) @ linear.T @ linear
    jumps = abs(misfits).max(axis=1) > ROUGH * np.ptp(logarithms, axis=1)
    cut, logarithms = steep[jumps], logarithms[jumps]

    is_high = logarithms > (logarithms.min(axis=1) + logarithms.max(axis=1))[:, None] / 2
    is_kept = is_high == (is_high @ weights > 0.5)[:, None]
    means = np.exp((is_kept * logarithms) @ weights / (is_kept @ weights))
    values[cut] = np.where(is_kept, values[cut], means[:, None])
    count, place = entities.first_place(cells.comm, cells.corners[cut].mean(axis=1))
    if count and cells not in _warned:
        _warned.add(cells)
        log.warning(
            f"The viscosity jumps inside {count} cell(s), one at {place}. Each takes the viscosity "
            "of its larger part. For an accurate flow, fit the mesh to the jump."
        )


def _check(name: str, values: Array, x: Array, rates: Array | None) -> None:
    """Refuse (cells, points) values at x, (dim, cells, points), unless they are all above zero."""
    is_wrong = ~(np.isfinite(values) & (values > 0))
    if is_wrong.any():
        cell, point = np.argwhere(is_wrong)[0]
        place = ", ".join(f"{coordinate:.6g}" for coordinate in x[:, cell, point])
        rate = "" if rates is None else f", for the shear rate {rates[cell, point]:.6g}"
        raise InputError(
            f"The {name} is {values[cell, point]:.6g} at ({place}){rate}. "
            "It must be finite and above zero everywhere."
        )


class Viscosity:
    """The `values` of `sample_viscosity`. Making it is collective.

    Attributes:
        means: Each cell's geometric mean.
        mean: That of the whole mesh.
        varies: Whether each cell has more than one value.
        contrast: The largest value on any rank over the least.
    """

    def __init__(self, cells: Cells, basis: Basis, values: Array) -> None:
        self.cells, self.basis, self.values = cells, basis, values
        self.points, self.weights = quadrature(cells.dim, rule_degree(cells, basis))
        least, greatest = values.min(axis=1), values.max(axis=1)
        self.varies = greatest > least * (1 + ROUND_OFF)
        self.means = np.where(self.varies, np.exp(np.log(values) @ self.weights), least)

        least = total(cells.comm, least.min(initial=np.inf), MPI.MIN)
        self.contrast = float(total(cells.comm, greatest.max(initial=0), MPI.MAX) / least)
        sums = np.array([cells.volumes @ np.log(self.means / least), cells.volumes.sum()])
        logarithm, volume = total(cells.comm, sums)
        self.mean = float(least if self.is_uniform else least * np.exp(logarithm / volume))

    @property
    def is_uniform(self) -> bool:
        return self.contrast <= 1 + ROUND_OFF

    def digest(self) -> bytes:
        """Equal for equal values, over their mean, on this rank's cells."""
        return hashlib.sha1(self.values / self.mean, usedforsecurity=False).digest()

    def project(self, chunk: Chunk, values: Array) -> Array:
        """Legendre coefficients of degree k-1 for (..., cells, points) values at the rule's points.

        The chunk must have a frame.
        """
        points = self.cells.from_native(chunk.frame, self.points)
        return values @ (legendre(self.basis.degree - 1, points)[0] * self.weights).T

    def at(self, chunk: Chunk, points: Array) -> Array:
        """At any reference points: (cells, points). The logarithm is taken for a polynomial."""
        logarithms = np.zeros((len(chunk.cells), self.basis.scalars))
        frames = self.cells.frames[chunk.cells]
        for frame in np.unique(frames):
            alike = Chunk(chunk.cells[frames == frame], chunk.curved, frame)
            logarithms[frames == frame] = self.project(alike, np.log(self.values[alike.cells]))
        found = np.exp(logarithms @ legendre(self.basis.degree - 1, points)[0])
        # At a jump inside the cell the polynomial overshoots. This leaves room for a smooth rise.
        own, means = self.values[chunk.cells], self.means[chunk.cells]
        least, greatest = own.min(axis=1), own.max(axis=1)
        room = np.minimum(np.maximum(greatest / means, means / least), 2)
        return found.clip((least / room)[:, None], (greatest * room)[:, None])
