"""What slip boundaries need: a term for their curvature, and checks that the flow is determined.

The natural condition of the stress mu grad u is du_t/dn = 0. The shear of the Cauchy stress has a
further part, from the wall's second fundamental form II, so a slip wall adds mu <II u, v>.
"""

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.boundaries import Boundary
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.space import StreamSpace
from streamhhj.errors import InputError
from streamhhj.problem.conditions import Kind
from streamhhj.progress import log


def add_curvature(matrices: CellMatrices, boundary: Boundary) -> None:
    surface, basis, cells = boundary.surface, matrices.basis, matrices.cells
    moments = surface.table[0, : basis.tangential_moments]
    weight = surface.bending * (surface.stretch * surface.weights / cells.length**cells.dim)
    for side in range(basis.sides):
        rows = (surface.sides == side) & cells.curved[surface.members]
        unknowns = basis.tangential[side].ravel()
        term = np.einsum("ijfq,mq,nq->fimjn", weight[:, :, rows], moments, moments)
        matrices.add(
            surface.members[rows], unknowns, term.reshape(-1, len(unknowns), len(unknowns))
        )


def warn_of_kinks(boundary: Boundary) -> None:
    """A polygon does not stand in for a curved slip wall: its flow tends to another limit."""
    surface, cells = boundary.surface, boundary.surface.cells
    straight = ~cells.curved[surface.members]
    ridges = cells.facet_ridges[surface.facets[straight]]
    normals = np.repeat(surface.normal[:, straight, 0].T[:, None], cells.dim, axis=1)
    length = np.linalg.norm(cells.ridge_halo.accumulate(ridges, normals), axis=1)
    angle = 2 * np.arccos(np.minimum(length / 2, 1))[cells.ridge_halo.accumulate(ridges) == 2]
    if cells.comm.allreduce(np.any((angle > 1e-3) & (angle < 0.6)), op=MPI.LOR):
        log.warning(
            f"Slip boundary '{boundary.name}' looks like a curved wall made of flat facets, on "
            "which slip does not converge to the curved wall's flow. Use a second-order mesh."
        )


def check_uniqueness(space: StreamSpace, boundaries: list[Boundary], drag: Array) -> None:
    """Refuse a steady problem in which a component can move as a rigid body at no cost."""
    cells, forest = space.cells, space.forest
    held = (space.kinds[cells.facets] == Kind.FIXED).any(axis=1) | (drag > 0)
    loose = forest.by_component(1.0 * held) == 0
    if not loose.any():
        return
    volume = forest.by_component(cells.volumes)[:, None]
    centres = forest.by_component(cells.corners.mean(axis=1) * cells.volumes[:, None]) / volume
    planes = [(i, j) for i in range(cells.dim) for j in range(i)]
    # Motion m is shifts[m] + spins[m] x.
    shifts = np.eye(cells.dim + len(planes), cells.dim)
    spins = np.zeros((len(shifts), cells.dim, cells.dim))
    for motion, (i, j) in enumerate(planes, cells.dim):
        spins[motion, i, j], spins[motion, j, i] = 1, -1
    size = cost = np.zeros((len(loose), len(shifts), len(shifts)))
    touched = []
    for boundary in boundaries:
        surface = boundary.surface
        component = forest.component[surface.members]
        arm = surface.x - centres[component].T[:, :, None]
        motions = shifts[:, :, None, None] + np.tensordot(spins, arm, 1)
        if boundary.condition.kind == Kind.SLIP:
            violation = np.sum(motions * surface.normal, axis=1, keepdims=True)
        else:
            violation = np.tensordot(spins, surface.normal, 1) * np.linalg.norm(arm, axis=0)
        weights = surface.stretch * surface.weights
        own, against = (
            forest.by_component(np.einsum("mifq,nifq,fq->fmn", v, v, weights), surface.members)
            for v in (motions, violation)
        )
        size, cost = size + own, cost + against
        touched.append(own[:, 0, 0] > 0)
    for component in np.flatnonzero(loose):
        scale = np.linalg.inv(np.linalg.cholesky(size[component]))
        if np.linalg.eigvalsh(scale @ cost[component] @ scale.T)[0] < 1e-6:
            names = [
                f"'{b.name}'" for b, t in zip(boundaries, touched, strict=True) if t[component]
            ]
            raise InputError(
                f"The flow has no unique solution: the boundaries {', '.join(names)} let the fluid "
                "move as a rigid body. Make one a wall, prescribe a velocity or a flow rate, or "
                "add drag."
            )
