"""Integrals of users' data over the cells.

A force is projected on the velocity's polynomials, under the map that makes `forms.load` the same
matrix on every cell. FFCx integrates that matrix once.

What the projection's quadrature misses of a gradient force moves the fluid in proportion to
1 / viscosity. So polynomial data are integrated exactly, and other data with ever finer rules, cell
by cell, until two agree.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import ufl
from mpi4py import MPI

from streamhhj import forms
from streamhhj.discretisation.basis import Array, Basis, Indices, legendre, quadrature
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.discretisation.geometry import Map, times
from streamhhj.discretisation.kernels import compile_kernels
from streamhhj.discretisation.operands import Operands
from streamhhj.parallel import together, total
from streamhhj.problem.data import Field
from streamhhj.progress import log

FINEST_RULE = {2: 30, 3: 23}
HIGHEST_EXACT_RULE = 30
AGREEMENT = 1e-12  # of two rules, beside the largest load of a cell
DOUBTFUL = 1e-5  # a difference between the two finest that draws a warning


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
    """Evaluate at reference points of the native frame, on the cells `among` or on all.

    Calling this is collective. Iterating is not, and belongs inside `together`.
    """
    sampler = field.sampler(points, time)

    def on(chunk: Chunk) -> Sample:
        where = cells.from_native(chunk.frame, points)
        values = sampler(chunk.cells, cells.positions(chunk, where))
        return Sample(chunk, where, cells.map(chunk, where), values)

    return map(on, cells.chunks(len(points), among, native=True))


class ForceLoad:
    """(force, v) for each cell's functions v. All methods are collective."""

    def __init__(self, cells: Cells, basis: Basis, force: Field) -> None:
        self.cells, self.basis, self.force = cells, basis, force
        self._reference = None if force.is_zero else _reference_load(cells, basis)
        self._latest: Array | None = None
        self._by_first_rule: Array = np.zeros(0)
        self._warned = False

    def at(self, time: float) -> Array:
        """The load, (cells, load size). It must not be changed."""
        if self._latest is None or not self.force.steady:
            self._latest = self._integrate(time)
        return self._latest

    def _integrate(self, time: float) -> Array:
        cells = self.cells
        load = np.zeros((cells.count, self.basis.load_size))
        if self.force.is_zero:
            return load
        degrees = {curved: self._exact_degree(curved) for curved in cells.shapes}
        if max(degrees.values()) <= HIGHEST_EXACT_RULE:
            for curved, degree in degrees.items():
                self._apply_rule(int(degree), time, np.flatnonzero(cells.curved == curved), load)
            return load

        first_rule = self.basis.degree + 3
        self._apply_rule(first_rule, time, np.arange(cells.count), load)
        is_unchanged = np.array_equal(load, self._by_first_rule) and self._latest is not None
        if cells.comm.allreduce(is_unchanged, op=MPI.LAND) and not self.force.timed:
            assert self._latest is not None
            return self._latest  # as for a function of x, which may change but seldom does
        self._by_first_rule = load.copy()
        self._refine(first_rule, time, load)
        return load

    def _exact_degree(self, curved: bool) -> float:
        """That of the integrand on the reference cell; infinite if the force is no polynomial."""
        if self.force.degree is None:
            return np.inf
        shape = self.cells.geometry_degree if curved else 1
        return (self.force.degree + 1) * shape + self.basis.degree - 2

    def _refine(self, degree: int, time: float, load: Array) -> None:
        """Raise each cell's rule from that degree until its load settles; else warn."""
        cells, basis = self.cells, self.basis
        finest = max(FINEST_RULE[cells.dim], 3 * basis.degree)
        pending, changes = np.arange(cells.count), np.zeros(cells.count)
        while degree < finest and cells.comm.allreduce(len(pending)):
            degree = min(degree + 4, finest)
            before = load[pending]
            self._apply_rule(degree, time, pending, load)
            scale = float(total(cells.comm, abs(load).max(initial=0), MPI.MAX)) or 1.0
            changes[pending] = abs(load[pending] - before).max(axis=1, initial=0) / scale
            pending = pending[changes[pending] > AGREEMENT]
        worst, place = cells.largest(changes)
        if worst > DOUBTFUL and not self._warned:
            self._warned = True
            log.warning(
                f"The {self.force.name} is not resolved near {place}: its integral there still "
                f"changes by {worst:.0e} with the finest quadrature rule. It is narrower than a "
                "cell, or jumps inside one. Refine the mesh there, or fit the mesh to the jump."
            )

    def _apply_rule(self, degree: int, time: float, among: Indices, load: Array) -> None:
        """Set the load of the cells `among` by the rule of that degree."""
        points, weights = quadrature(self.cells.dim, degree)
        parts = sample(self.cells, self.force, points, time, among)
        with together(self.cells.comm):
            for part in parts:
                table = (legendre(self.basis.degree - 1, part.points)[0] * weights).T
                pull_back = part.geometry.jacobian.swapaxes(0, 1) * np.sign(part.geometry.det)
                if part.chunk.curved:
                    projection = times(pull_back, part.values) @ table
                else:
                    projection = times(pull_back, part.values @ table)
                load[part.chunk.cells] = np.hstack(list(projection)) @ self._reference


def _reference_load(cells: Cells, basis: Basis) -> Array:
    """The matrix of `forms.load`: (the force's coefficients, load size)."""
    operands = Operands(basis.dim)
    space = operands.space(basis.degree - 1, basis.dim)
    force = operands.force(ufl.TrialFunction(space))
    v = operands.velocity(ufl.TestFunction(space))
    form = forms.load(force, v, dx=operands.measure("dx", 2 * basis.degree - 2))
    (kernel,) = compile_kernels(cells.comm, form, optimise=0)
    return (basis.coefficients @ kernel.on_cells(basis.simplex.nodes)[0]).T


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
