"""Integrals of users' data over the cells.

What quadrature misses of a gradient force moves the fluid in proportion to 1 / viscosity. So
polynomial data are integrated exactly, and other data with ever finer rules, cell by cell, until
two agree.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import factorial

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array, Basis, Indices, legendre, quadrature
from streamhhj.discretisation.cells import Cells, Chunk, Map, times
from streamhhj.parallel import together, total
from streamhhj.problem.data import Field

FINEST_RULE = {2: 30, 3: 23}
AGREEMENT = 1e-12


@dataclass(frozen=True)
class Sample:
    """A field on one chunk of cells."""

    chunk: Chunk
    points: Array  # on the sorted reference cell
    geometry: Map
    values: Array  # (components, cells, points)


def sample(
    cells: Cells, field: Field, points: Array, time: float = 0.0, among: Indices | None = None
) -> Iterator[Sample]:
    """Evaluate at reference points of the native frame.

    Calling this is collective. Iterating is not, and belongs inside `together`.
    """
    sampler = field.sampler(points, time)

    def on(chunk: Chunk) -> Sample:
        where = cells.from_native(chunk.frame, points)
        values = sampler(chunk.cells, cells.positions(chunk, where))
        return Sample(chunk, where, cells.map(chunk, where), values)

    return map(on, cells.chunks(len(points), among, native=True))


def force_load(cells: Cells, basis: Basis, force: Field, time: float) -> Array:
    """(f, v) for each cell's functions: (cells, load size)."""
    load = np.zeros((cells.count, basis.load_size))
    if force.is_zero:
        return load
    pending, finest = np.arange(cells.count), max(FINEST_RULE[cells.dim], 3 * basis.degree)
    if force.degree is not None:
        straight = force.degree + basis.degree - 1
        curved = (force.degree + 1) * cells.geometry_degree + basis.degree - 2
        for degree, members in ((straight, ~cells.curved), (curved, cells.curved)):
            if cells.comm.allreduce(members.any(), op=MPI.LOR):
                _integrate(cells, basis, force, time, min(degree, 30), pending[members], load)
        return load
    degree = basis.degree + 3
    _integrate(cells, basis, force, time, degree, pending, load)
    scale = total(cells.comm, abs(load).max(initial=0), MPI.MAX)
    while degree < finest and cells.comm.allreduce(len(pending)):
        degree = min(degree + 4, finest)
        before = load[pending]
        _integrate(cells, basis, force, time, degree, pending, load)
        pending = pending[abs(load[pending] - before).max(axis=1, initial=0) > AGREEMENT * scale]
    return load


def tested(basis: Basis, geometry: Map, table: Array, density: Array) -> Array:
    """The load of a force density at points; `table` is (points, scalars), with the weights."""
    pull = geometry.jacobian.swapaxes(0, 1) * (np.sign(geometry.det) / factorial(basis.dim))
    if geometry.hessian is None:
        return basis.load(times(pull, density @ table))
    return basis.load(times(pull, density) @ table)


def _integrate(
    cells: Cells, basis: Basis, force: Field, time: float, degree: int, among: Indices, load: Array
) -> None:
    points, weights = quadrature(cells.dim, degree)
    parts = sample(cells, force, points, time, among)
    with together(cells.comm):
        for part in parts:
            table = (legendre(basis.degree - 1, part.points)[0] * weights).T
            load[part.chunk.cells] = tested(basis, part.geometry, table, part.values)


def interpolate(cells: Cells, basis: Basis, velocity: Field, time: float) -> Array:
    """The BDM interpolant without its divergence of mean zero: (cells, size)."""
    unknowns = np.zeros((cells.count, basis.size))
    degree = basis.degree + 3
    points, weights = quadrature(cells.dim, 2 * degree)
    traces = basis.trace_moments(degree)
    parts = sample(cells, velocity, points, time)
    with together(cells.comm):
        for part in parts:
            reference = times(part.geometry.inverse * part.geometry.det, part.values)
            expansion = reference @ (legendre(degree, part.points)[0] * weights).T
            values = np.einsum("icp,uip->cu", expansion[..., : basis.scalars], basis.functionals)
            values[:, basis.normal] = np.einsum(
                "fi,icp,fmp->cfm", basis.simplex.normals, expansion, traces, optimize=True
            )
            unknowns[part.chunk.cells] = values[:, : basis.size]
    return unknowns
