"""Velocity, stress and pressure as polynomials on each cell.

The pressure solves (p, div v) = A u - load for every BDM function v. The fluxes' equations give its
cell means, by one sweep down the spanning forest; each bubble's equation gives one more
coefficient.
"""

import functools

import numpy as np

from streamhhj.discretisation import backflow
from streamhhj.discretisation.basis import Array, legendre, quadrature
from streamhhj.discretisation.cells import Chunk
from streamhhj.discretisation.geometry import times
from streamhhj.discretisation.stress_forms import Stress
from streamhhj.discretisation.surface import Surface
from streamhhj.model import Model, State


class CellFields:
    """Evaluation is local to a rank, once the cached properties are there; those are collective."""

    def __init__(self, model: Model, state: State) -> None:
        self.model, self.state = model, state
        self.cells, self.basis = model.cells, model.basis
        # Now, because the user may change the terms' coefficients before a force is asked for.
        terms = [] if model.terms is None else model.terms.on_boundary
        self._term_tractions = [(t.surface.slots, t.traction(state.facets)) for t in terms]

    def term_traction(self, surface: Surface) -> Array:
        """The t with which the user's `ds` terms are <t, v>: (dim, facets, points)."""
        traction = np.zeros_like(surface.normal)
        for slots, values in self._term_tractions:
            _, here, there = np.intersect1d(surface.slots, slots, return_indices=True)
            traction[:, here] += values[:, there]
        return traction

    @functools.cached_property
    def stress(self) -> Stress:
        """Its coefficients are those of grad u."""
        with self.model.stopwatch.stage("pressure"):
            return self.model.system.viscous.stress(self.state.unknowns)

    @functools.cached_property
    def backflow_limits(self) -> Array:
        """The limit on the entering speed, for each side of each cell."""
        openings = self.model.boundaries if self.model.in_time else []
        return backflow.speed_limits(self.cells, openings, self.state.unknowns)[0]

    @functools.cached_property
    def reaction(self) -> Array:
        """A u - load on the facets, without the pressure and the boundary's own load."""
        matrices = self.model.system.operator
        load, _ = matrices.condense_load(self.state.load)
        return self.model.unit * matrices.multiply(self.state.facets) - load

    @functools.cached_property
    def pressure(self) -> Array:
        """Legendre coefficients: (cells, polynomials)."""
        model, state = self.model, self.state
        with model.stopwatch.stage("pressure"):
            rows = self.stress.pressure_rows
            if (of_other_terms := model.system.pressure_rows) is not None:
                rows = rows + np.einsum("cpu,cu->cp", of_other_terms, state.unknowns)
            variation = model.unit * rows - state.load[:, self.basis.size :]

            forest = model.space.forest
            jumps = self.reaction[:, 0] - state.boundary.load[:, 0]
            means, _ = forest.integrate(jumps)
            pressure = np.column_stack([means, self.cells.sign[:, None] * variation])
            if forest.closed.any():
                volumes = forest.by_component(self.cells.volumes)
                levels = forest.by_component(self.cell_integrals(pressure)) / volumes
                pressure[:, 0] -= (levels * forest.closed)[forest.component]
        return pressure

    def cell_integrals(self, pressure: Array) -> Array:
        """The integral over each cell of a pressure with these (cells, polynomials)."""
        cells, degree = self.cells, self.basis.degree
        integrals = pressure[:, 0] * cells.volumes
        points, weights = quadrature(cells.dim, degree + cells.dim * cells.geometry_degree)
        table = legendre(degree - 2, points)[0]
        for chunk in cells.chunks(len(points), np.flatnonzero(cells.curved)):
            measure = cells.map(chunk, points).measure(weights)
            integrals[chunk.cells] = np.sum(pressure[chunk.cells] @ table * measure, axis=1)
        return integrals

    def velocity_at(self, chunk: Chunk, points: Array) -> Array:
        """At (points, dim) reference points: (dim, cells, points)."""
        polynomials = self.basis.polynomials(self.state.unknowns[chunk.cells])
        table = legendre(self.basis.degree - 1, points)[0]
        return self.cells.map(chunk, points).velocity(polynomials @ table)

    def gradient_at(self, chunk: Chunk, points: Array) -> Array:
        """The method's grad u, which takes in the velocity's jumps: (dim, dim, cells, points)."""
        functions = self.basis.stress.transpose(1, 2, 0, 3)  # (dim, dim, stresses, scalars)
        polynomials = self.stress.coefficients[chunk.cells] @ functions
        table = legendre(self.basis.degree - 1, points)[0]
        return self.cells.map(chunk, points).stress(polynomials @ table)

    def viscosity_at(self, chunk: Chunk, points: Array) -> Array:
        """(cells, points)"""
        if self.model.material is None:
            return np.full((len(chunk.cells), len(points)), self.model.viscosity)
        return self.model.material.at(chunk, points)

    def stress_at(self, chunk: Chunk, points: Array) -> Array:
        """The model's stress, mu grad u or 2 mu eps(u): (dim, dim, cells, points)."""
        if self.model.is_symmetric:
            return self.symmetric_stress_at(chunk, points)
        return self.model.viscosity * self.gradient_at(chunk, points)

    def symmetric_stress_at(self, chunk: Chunk, points: Array) -> Array:
        """2 mu eps(u): (dim, dim, cells, points). Where mu varies in a cell, its projection."""
        cells, material = self.cells, self.model.material
        stress = self._twice_strain_at(chunk, points)
        if material is None:
            return self.model.viscosity * stress
        stress *= material.means[chunk.cells, None]
        table = legendre(self.basis.degree - 1, points)[0]
        varies, frames = material.varies[chunk.cells], cells.frames[chunk.cells]
        for frame in np.unique(frames[varies]):
            rows = varies & (frames == frame)
            alike = Chunk(chunk.cells[rows], chunk.curved, frame)
            strain = self._twice_strain_at(alike, cells.from_native(frame, material.points))
            polynomials = material.project(alike, material.values[alike.cells] * strain)
            stress[:, :, rows] = polynomials @ table
        return stress

    def shear_rate_at(self, chunk: Chunk, points: Array) -> Array:
        """sqrt(2 eps(u) : eps(u)): (cells, points)."""
        return np.sqrt(np.sum(self._twice_strain_at(chunk, points) ** 2, axis=(0, 1)) / 2)

    def _twice_strain_at(self, chunk: Chunk, points: Array) -> Array:
        gradient = self.gradient_at(chunk, points)
        return gradient + gradient.swapaxes(0, 1)

    def pressure_at(self, chunk: Chunk, points: Array) -> Array:
        """(cells, points)"""
        return self.pressure[chunk.cells] @ legendre(self.basis.degree - 2, points)[0]

    def vorticity_at(self, chunk: Chunk, points: Array) -> Array:
        """(cells, points) in 2D, and (3, cells, points) in 3D."""
        gradient = self.gradient_at(chunk, points)
        spin = gradient - gradient.swapaxes(0, 1)
        if self.cells.dim == 2:
            return spin[1, 0]
        return np.array([spin[2, 1], spin[0, 2], spin[1, 0]])

    def wall_shear_at(self, chunk: Chunk, points: Array, walls: np.ndarray) -> Array:
        """The shear on the nearest of a cell's sides that `walls` (cells, sides) marks."""
        marked = walls[chunk.cells]
        normal = self._inward_normal(chunk, points, marked)
        traction = times(self.symmetric_stress_at(chunk, points), normal)
        shear = traction - normal * np.sum(traction * normal, axis=0)
        return shear * marked.any(axis=1)[:, None]

    def _inward_normal(self, chunk: Chunk, points: Array, marked: np.ndarray) -> Array:
        """That of the nearest `marked` (cells, sides) side to each point: (dim, cells, points)."""
        simplex = self.basis.simplex
        barycentric = np.column_stack([1 - points.sum(axis=1), points])
        distances = np.where(marked[:, None], barycentric, np.inf)  # (cells, points, sides)
        inward = -(simplex.normals * simplex.outward[:, None]).T  # (dim, sides)
        inverse = self.cells.map(chunk, points).inverse
        normal = times(inverse.swapaxes(0, 1), inward[:, distances.argmin(axis=2)])
        return normal / np.linalg.norm(normal, axis=0)
