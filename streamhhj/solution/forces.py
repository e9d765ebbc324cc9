"""Flux, pressure, force and torque on a part of the boundary.

The residual of the momentum equation on a boundary facet is the traction (mu grad u - p I) n,
tested with the facet's functions. Its integrals converge at twice the stress's rate. The Cauchy
stress has mu (grad u)^T n besides; for a divergence-free u this has tangential derivatives only, so
it comes from the prescribed velocity. Where none is prescribed it comes from the discrete stress.
With the symmetric stress, the residual is the whole traction.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.surface import Surface
from streamhhj.errors import InputError
from streamhhj.parallel import total
from streamhhj.problem.conditions import Kind
from streamhhj.solution.fields import CellFields


@dataclass(frozen=True)
class Integrals:
    """What is measured on a part of the boundary."""

    area: float
    flux: float  # out of the fluid
    mean_pressure: float
    force: Array  # (dim,), that the fluid exerts
    moment: Array  # the torque about `centre`, with three components
    centre: Array

    def torque(self, about: Array) -> float | Array:
        """The torque about a point (dim,): a number in 2D, and a vector in 3D."""
        arm = _spatial(self.centre - about)
        torque = self.moment + np.cross(arm, _spatial(self.force))
        return float(torque[2]) if len(about) == 2 else torque


def checked_point(point: Sequence[float], dim: int, name: str) -> Array:
    """A user's point as an array (dim,). In 2D it may have z = 0. `name` is for messages."""
    try:
        x = np.array(point, dtype=float)
    except (TypeError, ValueError):
        x = np.zeros(0)
    if dim == 2 and x.shape == (3,) and x[2] == 0:
        x = x[:2]
    if x.shape != (dim,) or not np.isfinite(x).all():
        raise InputError(f"The {name} is {point!r}. Give a point with {dim} finite coordinates.")
    return x


def integrate(fields: CellFields, surface: Surface) -> Integrals:
    """Measure a flow on a surface, at a cost in proportion to its facets. Collective."""
    cells = fields.cells
    kinds = fields.model.space.kinds[surface.facets]
    outflow = _outflow(fields, surface)
    traction = _residual_traction(fields, surface)
    traction += _backflow_traction(fields, surface, kinds, outflow)
    of_terms = fields.term_traction(surface)
    traction -= of_terms
    transposed = _transposed_traction(fields, surface, kinds)

    normal_stress = surface.normal_part(transposed)  # n . mu (grad u) n
    pressure = normal_stress - surface.normal_part(traction)
    if fields.model.is_symmetric:
        pressure += normal_stress
        force_density = -traction
    else:
        friction = of_terms - surface.normal_part(of_terms) * surface.normal
        on_slip_wall = (2 * normal_stress - pressure) * surface.normal - friction
        slips = (kinds == Kind.SLIP)[:, None]
        force_density = -np.where(slips, on_slip_wall, traction + transposed)
    arm = surface.x - cells.centre[:, None, None]
    torque_density = np.cross(_spatial(arm), _spatial(force_density), axis=0)

    scalars = np.array([np.ones_like(outflow), outflow, pressure])
    integrands = np.concatenate([scalars, torque_density, force_density])
    sums = total(cells.comm, surface.integrals(integrands).sum(axis=1))
    area, flux, pressure_integral = sums[:3].tolist()
    mean_pressure = pressure_integral / area if area else 0.0
    return Integrals(
        area, flux, mean_pressure, force=sums[6:], moment=sums[3:6], centre=cells.centre
    )


def _outflow(fields: CellFields, surface: Surface) -> Array:
    """u . n: (facets, points)."""
    moments = fields.state.facets[surface.facets, : fields.basis.normal_moments]
    return surface.outward[:, None] * surface.evaluate(moments) / surface.stretch


def _residual_traction(fields: CellFields, surface: Surface) -> Array:
    """The traction (dim, facets, points) whose work is the residual on the facets."""
    basis, cells = fields.basis, fields.cells
    reaction = fields.reaction[surface.facets]  # (facets, block)

    normal_moments = surface.outward[:, None] * reaction[:, : basis.normal_moments]
    normal_moments[:, 0] -= fields.pressure[surface.members, 0]
    normal = surface.evaluate(normal_moments) * surface.normal

    shape = len(reaction), cells.dim - 1, basis.tangential_moments
    tangential_moments = reaction[:, basis.normal_moments :].reshape(shape).swapaxes(0, 1)
    along_edges = surface.evaluate(tangential_moments) * cells.length**cells.dim / surface.stretch
    return normal + np.einsum("ai...,a...->i...", surface.cotangents, along_edges)


def _backflow_traction(
    fields: CellFields, surface: Surface, kinds: NDArray, outflow: Array
) -> Array:
    """The openings' backflow term (dim, facets, points). It is in the load, but is a traction."""
    traction = np.zeros_like(surface.normal)
    if density := fields.model.convected_density:
        is_traction = np.isin(surface.slots, fields.model.traction_slots)
        for rows, chunk, points in surface.parts((kinds == Kind.OPEN) & ~is_traction):
            velocity = fields.velocity_at(chunk, points)
            tangential = velocity - outflow[rows] * surface.normal[:, rows]
            is_total = np.isin(surface.slots[rows], fields.model.total_pressure_slots)
            damped = np.where(is_total[:, None], velocity / 2, tangential)
            traction[:, rows] = density * np.minimum(outflow[rows], 0) * damped
        limits = fields.backflow_limits[surface.slots, None]
        excess = np.maximum(np.minimum(outflow, 0) ** 2 - limits**2, 0)
        traction += density / 2 * excess * surface.normal
    return traction


def _transposed_traction(fields: CellFields, surface: Surface, kinds: NDArray) -> Array:
    """mu (grad u)^T n: (dim, facets, points). `kinds` has each facet's `Kind`.

    With the symmetric stress only the normal part is right, and only that is needed.
    """
    normal, cotangents = surface.normal, surface.cotangents
    # The prescribed velocity's derivatives along the tangents: (dim - 1, dim, facets, points).
    slopes = np.zeros_like(cotangents)
    moving, expansion = fields.state.boundary.expansion_on(surface.slots)
    if len(moving):
        slopes[:, :, moving] = expansion @ surface.table[1:, None]
    tangential = np.einsum("ai...,aj...,j...->i...", cotangents, slopes, normal)
    surface_divergence = np.sum(cotangents * slopes, axis=(0, 1))  # which is -n . (grad u) n
    traction = tangential - surface_divergence * normal
    if not fields.model.is_symmetric:
        traction *= fields.model.viscosity
    elif len(moving):
        for rows, chunk, points in surface.parts(kinds == Kind.FIXED):
            traction[:, rows] *= fields.viscosity_at(chunk, points)

    share = 0.5 if fields.model.is_symmetric else 1.0
    for rows, chunk, points in surface.parts(kinds != Kind.FIXED):
        stress = share * fields.stress_at(chunk, points)
        traction[:, rows] = np.einsum("ji...,j...->i...", stress, normal[:, rows])
    return traction


def _spatial(vector: Array) -> Array:
    """A vector (dim, ...) with three components."""
    return vector if len(vector) == 3 else np.concatenate([vector, np.zeros_like(vector[:1])])
