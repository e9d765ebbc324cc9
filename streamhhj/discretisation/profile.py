"""The fully developed profile of a flat inlet: -Laplace(w) = 1 on it, with w = 0 at its rim.

Where the rim meets a slip boundary, such as a plane of symmetry, dw/dn = 0 instead. The inlet is
small beside the mesh, and rank 0 solves on it with Lagrange elements.
"""

import basix
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from streamhhj.discretisation.basis import SIMPLEX, Array, Indices
from streamhhj.discretisation.boundaries import Boundary
from streamhhj.errors import InputError
from streamhhj.parallel import together, total
from streamhhj.problem.conditions import Kind

FLATNESS = 1e-4  # radians


def unit_inflow(boundary: Boundary, kinds: NDArray[np.int8]) -> Array:
    """The velocity at the boundary's points that carries a unit volume in."""
    surface = boundary.surface
    cells, comm = surface.cells, surface.cells.comm
    direction = total(comm, surface.integrals(surface.normal).sum(axis=1))
    direction /= np.linalg.norm(direction) or 1
    with together(comm):
        if np.any(np.linalg.norm(surface.normal.T - direction, axis=-1) > FLATNESS):
            raise InputError(
                f"Boundary '{boundary.name}' has a flow rate, but is not flat. "
                "Give each flat inlet a boundary of its own, or prescribe a velocity."
            )
    holding = (kinds == Kind.FIXED) | (kinds == Kind.OPEN)
    holding[cells.facet_halo.accumulate(surface.facets) > 0] = False
    rim = cells.ridge_halo.accumulate(cells.facet_ridges[holding]) > 0

    degree = max(surface.basis.degree, 2)
    element = basix.create_element(
        basix.ElementFamily.P, SIMPLEX[cells.dim - 1], degree, basix.LagrangeVariant.gll_warped
    )
    table = np.asarray(element.tabulate(1, surface.points))[..., 0]  # (derivative, point, function)
    gradients = np.einsum("aifq,aqn->fniq", surface.cotangents, table[1:])
    weighted = gradients * (surface.stretch * surface.weights)[:, None, None]
    stiffness = np.einsum("fniq,fmiq->fnm", weighted, gradients, optimize=True)
    load = surface.stretch * surface.weights @ table[0]

    # A function's name is its entity's kind and global number, and its place within the entity.
    ridges = cells.facet_ridges[surface.facets]
    entities = [cells.vertex_halo.numbers[cells.facet_vertices[surface.facets]]]
    entities += [cells.ridge_halo.numbers[ridges]] if cells.dim == 3 else []
    entities += [cells.facet_halo.numbers[surface.facets, None]]
    names, held = np.zeros(load.shape, dtype=np.int64), np.zeros(load.shape, dtype=bool)
    for kind, numbers in enumerate(entities):
        for place, dofs in enumerate(element.entity_dofs[kind]):
            names[:, dofs] = (3 * numbers[:, [place]] + kind) * element.dim + np.arange(len(dofs))
    for place, dofs in enumerate(element.entity_closure_dofs[cells.dim - 2]):
        held[:, dofs] |= rim[ridges[:, [place if cells.dim == 3 else 1 - place]]]

    parts = comm.gather((names, held, stiffness, load))
    pieces = None
    if parts is not None:
        values = _solve(*map(np.concatenate, zip(*parts, strict=True)))
        pieces = np.split(values, np.cumsum([len(part[0]) for part in parts])[:-1])
    speed = comm.scatter(pieces) @ table[0].T
    return -surface.normal * speed / total(comm, surface.integrals(speed).sum())


def _solve(names: Indices, held: NDArray[np.bool_], stiffness: Array, load: Array) -> Array:
    dofs = np.unique(names, return_inverse=True)[1].reshape(names.shape)
    rows = np.broadcast_to(dofs[:, :, None], stiffness.shape)
    matrix = sparse.csr_array((stiffness.ravel(), (rows.ravel(), rows.swapaxes(1, 2).ravel())))
    _, piece = connected_components(matrix, directed=False)
    frictionless = ~np.isin(piece, piece[dofs[held]])
    if frictionless.any():
        return 1.0 * frictionless[dofs]
    free = np.setdiff1d(dofs, dofs[held])
    values = np.zeros(matrix.shape[0])
    values[free] = spsolve(matrix[free][:, free], np.bincount(dofs.ravel(), load.ravel())[free])
    return values[dofs]
