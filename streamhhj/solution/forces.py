"""Flux, pressure, force and torque on a part of the boundary.

The residual of the momentum equation on a boundary facet is the traction (mu grad u - p I) n,
tested with the facet's functions. Its integrals converge at twice the stress's rate. The Cauchy
stress has mu (grad u)^T n besides; for a divergence-free u this has tangential derivatives only, so
it comes from the prescribed velocity. Where none is prescribed it comes from the discrete stress.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.surface import Surface
from streamhhj.errors import InputError
from streamhhj.parallel import total
from streamhhj.problem.conditions import Kind
from streamhhj.solution.fields import Fields


@dataclass(frozen=True)
class Integrals:
    area: float
    flux: float
    mean_pressure: float
    force: Array
    moment: Array  # the torque about `centre`, with three components
    centre: Array

    def torque(self, about: Array) -> float | Array:
        torque = self.moment + np.cross(_spatial(self.centre - about), _spatial(self.force))
        return float(torque[2]) if len(about) == 2 else torque


def checked_point(point: Sequence[float], dim: int, name: str) -> Array:
    try:
        x = np.array(point, dtype=float)
    except (TypeError, ValueError):
        x = np.zeros(0)
    if dim == 2 and x.shape == (3,) and x[2] == 0:
        x = x[:2]
    if x.shape != (dim,) or not np.isfinite(x).all():
        raise InputError(f"The {name} is {point!r}. Give a point with {dim} finite coordinates.")
    return x


def integrate(fields: Fields, surface: Surface) -> Integrals:
    model, basis, cells = fields.model, fields.basis, fields.cells
    moments, facets, outward = basis.normal_moments, surface.facets, surface.outward[:, None]
    reaction = fields.reaction[facets]
    normal_part = outward * reaction[:, :moments]
    normal_part[:, 0] -= fields.pressure[surface.members, 0]
    along = reaction[:, moments:].reshape(len(facets), cells.dim - 1, basis.tangential_moments)
    shear = surface.evaluate(along.swapaxes(0, 1)) * (cells.length**cells.dim / surface.stretch)
    traction = surface.evaluate(normal_part) * surface.normal
    traction += np.einsum("ai...,a...->i...", surface.cotangents, shear)

    kinds = model.space.kinds[facets]
    transposed = _transposed_traction(fields, surface, kinds)
    normal_viscous = np.sum(transposed * surface.normal, axis=0)
    outflow = outward * surface.evaluate(fields.state.facets[facets, :moments]) / surface.stretch
    if model.convected_density:
        # The backflow term is in the load, but is a part of the traction.
        for rows, chunk, points in surface.parts(kinds == Kind.OPEN):
            backflow = model.convected_density / 2 * np.minimum(outflow[rows], 0)
            traction[:, rows] += backflow * fields.velocity_at(chunk, points)
    pressure = normal_viscous - np.sum(traction * surface.normal, axis=0)
    slips = (kinds == Kind.SLIP)[:, None]
    push = -np.where(slips, (2 * normal_viscous - pressure) * surface.normal, traction + transposed)
    turn = np.cross(_spatial(surface.x - cells.centre[:, None, None]), _spatial(push), axis=0)

    integrands = np.array([np.ones_like(outflow), outflow, pressure, *turn, *push])
    area, flux, load, *rest = total(cells.comm, surface.integrals(integrands).sum(axis=1)).tolist()
    mean = load / area if area else 0.0
    return Integrals(area, flux, mean, np.array(rest[3:]), np.array(rest[:3]), cells.centre)


def _transposed_traction(fields: Fields, surface: Surface, kinds: np.ndarray) -> Array:
    """mu (grad u)^T n"""
    model, normal = fields.model, surface.normal
    slopes = np.zeros_like(surface.cotangents)  # the velocity's derivatives along the tangents
    for boundary in model.boundaries:
        if (expansion := fields.state.boundary.expansions.get(boundary.name)) is not None:
            _, here, there = np.intersect1d(surface.slots, boundary.slots, return_indices=True)
            table = surface.table[1:, None]
            slopes[:, :, here] = expansion[:, there] @ table
    result = np.einsum("ai...,aj...,j...->i...", surface.cotangents, slopes, normal)
    result -= normal * np.sum(surface.cotangents * slopes, axis=(0, 1))
    result *= model.viscosity
    for rows, chunk, points in surface.parts(kinds != Kind.FIXED):
        stress = fields.stress_at(chunk, points)
        result[:, rows] = np.einsum("ji...,j...->i...", stress, normal[:, rows])
    return result


def _spatial(vector: Array) -> Array:
    return vector if len(vector) == 3 else np.concatenate([vector, np.zeros_like(vector[:1])])
