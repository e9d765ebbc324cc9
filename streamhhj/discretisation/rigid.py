"""The check that a steady flow is determined: no part of the fluid may move as a rigid body.

A component with a wall, a given velocity or drag is held. In any other, a rigid motion is free if
no boundary resists it.
"""

import numpy as np
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.boundaries import Boundary
from streamhhj.discretisation.space import StreamSpace
from streamhhj.errors import InputError
from streamhhj.problem.conditions import Kind, Traction

FREE = 1e-6  # a motion's violation of the boundary conditions over its size, both squared


def check_uniqueness(
    space: StreamSpace, boundaries: list[Boundary], resisted: NDArray[np.bool_], symmetric: bool
) -> None:
    """Refuse a steady problem in which a component can move as a rigid body at no cost.

    `resisted` marks the cells that have drag or a term of the user's. `symmetric` tells the
    stress. Collective.
    """
    cells, forest = space.cells, space.forest
    held = (space.kinds[cells.facets] == Kind.FIXED).any(axis=1) | resisted
    is_loose = forest.by_component(1.0 * held) == 0
    if not is_loose.any():
        return
    first_moments = forest.by_component(cells.corners.mean(axis=1) * cells.volumes[:, None])
    centres = first_moments / forest.by_component(cells.volumes)[:, None]

    # Gram matrices on the boundary, (components, motions, motions), of the motions and violations.
    sizes: list[Array] = []
    costs: list[Array] = []
    for boundary in boundaries:
        surface = boundary.surface
        arm = surface.x - centres[forest.component[surface.members]].T[:, :, None]
        motions, violations = _motions_and_violations(boundary, arm, symmetric)
        weights = surface.stretch * surface.weights
        for values, matrices in ((motions, sizes), (violations, costs)):
            by_facet = np.einsum("mifq,nifq,fq->fmn", values, values, weights)
            matrices.append(forest.by_component(by_facet, surface.members))

    # A rotation repeats only along its own axis.
    mismatch = _rigid_motions(cells.dim)[1] @ cells.translations.T  # (motions, dim, periods)
    unperiodic = np.einsum("mip,nip->mn", mismatch, mismatch)
    size, cost = np.sum(sizes, axis=0), np.sum(costs, axis=0)
    for component in np.flatnonzero(is_loose):
        if not boundaries or not (area := size[component, 0, 0]):
            raise InputError(
                "A periodic flow without any wall or drag is steady only up to a constant "
                "velocity, and only if the forces cancel. Add a wall or drag, or solve in time."
            )
        scale = np.linalg.inv(np.linalg.cholesky(size[component]))
        least_cost = np.linalg.eigvalsh(scale @ (cost[component] + area * unperiodic) @ scale.T)[0]
        if least_cost < FREE:
            touches = [each[component, 0, 0] > 0 for each in sizes]
            names = [f"'{b.name}'" for b, t in zip(boundaries, touches, strict=True) if t]
            constant = ", so it is steady only up to a constant" if len(cells.translations) else ""
            raise InputError(
                f"The flow has no unique solution: the boundaries {', '.join(names)} let the fluid "
                f"move as a rigid body{constant}. Make one a wall, prescribe a velocity or a flow "
                "rate, or add drag."
            )


def _motions_and_violations(boundary: Boundary, arm: Array, symmetric: bool) -> tuple[Array, Array]:
    """The rigid motions on a boundary, and by how much they violate its condition.

    `arm` is (dim, facets, points), from the centre. Each result is (motions, components, ...).
    """
    shifts, spins = _rigid_motions(len(arm))
    motions = shifts[:, :, None, None] + np.tensordot(spins, arm, 1)
    normal = boundary.surface.normal
    across = np.sum(motions * normal, axis=1, keepdims=True)
    if boundary.condition.kind == Kind.SLIP:
        return motions, across
    if isinstance(boundary.condition, Traction):
        return motions, np.zeros_like(across)
    if symmetric:
        return motions, motions - across * normal
    normal_derivatives = np.tensordot(spins, normal, 1)
    return motions, normal_derivatives * np.linalg.norm(arm, axis=0)


def _rigid_motions(dim: int) -> tuple[Array, Array]:
    """Motion m is shifts[m] + spins[m] x: (motions, dim) and (motions, dim, dim)."""
    planes = [(i, j) for i in range(dim) for j in range(i)]
    shifts = np.eye(dim + len(planes), dim)
    spins = np.zeros((len(shifts), dim, dim))
    for motion, (i, j) in enumerate(planes, dim):
        spins[motion, i, j], spins[motion, j, i] = 1, -1
    return shifts, spins
