"""Which pores of an image the flow can reach. Each rank labels a slab of its layers.

Voxels are joined through their faces alone. Only the labels on the slabs' faces are gathered.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from streamhhj.mesh import rows

type Mask = NDArray[np.bool_]
type Integers = NDArray[np.int64]

_SOLID = -1


def open_pores(comm: MPI.Comm, fluid: Mask, periodic: list[bool]) -> Mask:
    """The voxels of this rank's slab `fluid` whose pore is open. Collective.

    A pore is open if it reaches a side that is not `periodic`, or if a path in it crosses a whole
    period. The slabs follow the ranks along the first axis, and may be empty.
    """
    local, count = ndimage.label(fluid) if fluid.size else (np.zeros(fluid.shape, dtype=int), 0)
    labels = np.where(fluid, local.astype(np.int64) + rows.offset(comm, count), _SOLID)
    unit = np.eye(fluid.ndim, dtype=np.int64)
    links, at_sides = [np.zeros((0, 2 + fluid.ndim), dtype=np.int64)], [np.zeros(0, dtype=np.int64)]

    holders = np.flatnonzero(comm.allgather(len(fluid))).tolist()
    if len(fluid):
        place = holders.index(comm.rank)
        following = holders[(place + 1) % len(holders)]
        next_layer = comm.sendrecv(labels[0], dest=holders[place - 1], source=following)
        is_last = comm.rank == holders[-1]
        if periodic[0] or not is_last:
            links.append(_links(labels[-1], next_layer, unit[0] * is_last))
        else:
            at_sides += [labels[-1].ravel(), next_layer.ravel()]
        for axis in range(1, fluid.ndim):
            first, last = labels.take(0, axis), labels.take(-1, axis)
            if periodic[axis]:
                links.append(_links(last, first, unit[axis]))
            else:
                at_sides += [first.ravel(), last.ravel()]

    all_links = np.vstack(comm.allgather(np.vstack(links)))
    all_at_sides = np.concatenate(comm.allgather(np.unique(np.concatenate(at_sides))))
    return fluid & np.isin(labels, _open_labels(all_links, all_at_sides))


def _links(before: Integers, after: Integers, step: Integers) -> Integers:
    """The distinct rows (label, label, periods crossed) of two layers that touch."""
    touch = (before != _SOLID) & (after != _SOLID)
    pairs = np.unique(np.column_stack([before[touch], after[touch]]), axis=0)
    return np.hstack([pairs, np.tile(step, (len(pairs), 1))])


def _open_labels(links: Integers, at_sides: Integers) -> Integers:
    """The labels that are linked to one `at_sides`, or to a loop that crosses a period."""
    labels, nodes = np.unique(np.append(links[:, :2], at_sides), return_inverse=True)
    ends, steps = nodes[: 2 * len(links)].reshape(-1, 2), links[:, 2:]
    graph = sparse.coo_array((np.ones(len(ends)), ends.T), shape=(len(labels), len(labels)))
    _, pore = csgraph.connected_components(graph, directed=False)

    # Unroll each pore from one of its labels. A link that then does not fit closes such a loop.
    ends, steps = np.vstack([ends, ends[:, ::-1]]), np.vstack([steps, -steps])
    periods = np.zeros((len(labels), steps.shape[1]), dtype=np.int64)
    is_placed = np.zeros(len(labels), dtype=bool)
    is_placed[np.unique(pore, return_index=True)[1]] = True
    while (leads_on := is_placed[ends[:, 0]] & ~is_placed[ends[:, 1]]).any():
        reached, link = np.unique(ends[leads_on, 1], return_index=True)
        periods[reached] = (periods[ends[leads_on, 0]] + steps[leads_on])[link]
        is_placed[reached] = True
    misfits = (periods[ends[:, 0]] + steps != periods[ends[:, 1]]).any(axis=1)
    openings = np.append(ends[misfits, 0], nodes[2 * len(links) :])
    return labels[np.isin(pore, pore[openings])]
