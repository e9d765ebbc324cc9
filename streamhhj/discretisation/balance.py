"""In a component of the mesh that has no opening, the prescribed fluxes must sum to zero."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from streamhhj.discretisation.basis import Array, legendre
from streamhhj.discretisation.boundaries import Boundary
from streamhhj.discretisation.coordinates import describe_box
from streamhhj.discretisation.forest import Forest
from streamhhj.discretisation.surface import Surface
from streamhhj.errors import InputError
from streamhhj.parallel import total

# An imbalance is corrected up to a share of the gross flux: the first always, and the second too
# as far as the linear interpolation of the data is that uncertain.
ALWAYS_CORRECTED, AT_MOST_CORRECTED = 1e-4, 4e-3
_MOST_LISTED = 8  # boundaries in a message


@dataclass(frozen=True)
class Balanced:
    """Boundary velocities whose fluxes balance, and what was changed for that."""

    velocities: dict[Boundary, Array]  # (dim, facets, points)
    correction: float  # the net flux that was taken out
    largest_share: float  # by which a normal velocity was changed
    beyond_round_off: bool


def balance(forest: Forest, velocities: Mapping[Boundary, Array]) -> Balanced:
    """Scale the normal parts of velocities (dim, facets, points) until they balance. Collective.

    Raises `InputError` if the imbalance is more than the data's discretisation explains.
    """
    members = np.concatenate([boundary.surface.members for boundary in velocities])
    measures = [_measures(boundary.surface, values) for boundary, values in velocities.items()]
    sums = forest.by_component(np.concatenate(measures), members)
    net, gross, uncertain, speed = sums.T * forest.closed
    allowed = ALWAYS_CORRECTED * gross + np.minimum(uncertain, AT_MOST_CORRECTED * speed)
    unbalanced = np.flatnonzero(abs(net) > allowed + 1e-12 * speed)
    if len(unbalanced):
        _refuse(forest, unbalanced[0], velocities)

    shares = np.divide(net, gross, out=np.zeros_like(net), where=gross > 0)
    balanced = {}
    for boundary, values in velocities.items():
        surface = boundary.surface
        share = shares[forest.component[surface.members], None]
        excess = share * abs(surface.normal_part(values))
        balanced[boundary] = values - excess * surface.normal
    correction = float(abs(net).sum())
    beyond_round_off = bool(correction > 1e-10 * speed.sum())
    return Balanced(balanced, correction, float(abs(shares).max()), beyond_round_off)


def _measures(surface: Surface, velocity: Array) -> Array:
    """For each facet (facets, 4): the flux, the gross flux, the flux's uncertainty, and the
    integral of the speed. The uncertainty is its difference from the linear interpolant's flux.
    """
    outflow = surface.normal_part(velocity)
    expansion = surface.expand(outflow * surface.stretch)
    flux = expansion[:, 0]
    corners = np.eye(surface.cells.dim)[:, 1:]
    linear_flux = expansion @ legendre(surface.degree, corners)[0].mean(axis=1)
    gross = surface.integrals(abs(outflow))
    speed = surface.integrals(np.linalg.norm(velocity, axis=0))
    return np.column_stack([flux, gross, abs(linear_flux - flux), speed])


def _refuse(forest: Forest, component: int, velocities: Mapping[Boundary, Array]) -> NoReturn:
    """Raise `InputError` with a component's fluxes, and its place if the mesh has others."""
    cells = forest.cells
    own_fluxes = []
    for boundary, values in velocities.items():
        surface = boundary.surface
        inside = forest.component[surface.members] == component
        own_fluxes.append(surface.integrals(surface.normal_part(values))[inside].sum())
    fluxes = total(cells.comm, own_fluxes)

    names = [boundary.name for boundary in velocities]
    largest = np.sort(np.argsort(-abs(fluxes), kind="stable")[:_MOST_LISTED])
    listed = [f"'{names[i]}' {fluxes[i]:.6g}" for i in largest if fluxes[i]]
    if np.count_nonzero(fluxes) > _MOST_LISTED:
        listed.append("and smaller ones")
    message = (
        "The velocities on a closed part of the domain do not balance: the net flux out is "
        f"{fluxes.sum():.6g} ({', '.join(listed)})."
    )
    if len(forest.closed) > 1:
        place = describe_box(cells.comm, cells.corners[forest.component == component])
        message += f" That part ({place}) is not connected to the rest of the mesh"
        message += "." if forest.closed.all() else ", and has no path to an outlet."
    if forest.closed.all():
        remedy = "Make the fluxes sum to zero, or give an outlet the type `pressure`."
    else:
        remedy = "Make the inlet a wall there, or remove that part from the mesh."
    raise InputError(f"{message} {remedy}")
