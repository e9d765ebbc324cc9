"""Choosing the plane through a 3D flow that shows the most of it.

The candidates are normal to a coordinate axis or to a principal axis of the domain. With P the
projection onto the plane, each is scored by the integral over the cut of |P u| and |P sigma P|,
both relative to their means in the volume: a good cut has the flow in its plane, and meets the
walls and obstacles that shear it. Central cuts along the coordinate axes win close calls.
"""

from functools import reduce

import numpy as np
from mpi4py import MPI

from streamhhj.output.sampling import Array, SampledFunction, determinant
from streamhhj.parallel import total

_FRACTIONS = np.array([0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8, 0.1, 0.9])
_HANDICAP = 0.75


def best_cut(velocity: SampledFunction, stress: SampledFunction) -> tuple[Array, float]:
    """The axes (rightwards, upwards, normal) and the level along the normal. Collective."""
    geometry = velocity.geometry
    comm, cells = geometry.comm, np.arange(geometry.count)
    vertices = geometry.nodes(cells)[:, :4]  # (cells, 4, 3)
    volume = np.abs(determinant(vertices[:, 1:] - vertices[:, :1]))
    volume /= total(comm, volume.sum())
    u, sigma = np.zeros((len(cells), 3)), np.zeros((len(cells), 9))
    for chunk in geometry.chunks():
        u[chunk] = velocity(chunk, geometry.centre)[:, 0]
        sigma[chunk] = stress(chunk, geometry.centre)[:, 0]
    for field in (u, sigma):
        field /= float(total(comm, volume @ np.linalg.norm(field, axis=1))) or 1.0

    # The second moments of a simplex are those of its vertices and their sum.
    centre = total(comm, volume @ vertices.mean(axis=1))
    arms = np.concatenate([vertices - centre, (vertices - centre).sum(axis=1)[:, None]], axis=1)
    moments = total(comm, np.einsum("c,cvi,cvj->ij", volume, arms, arms, optimize=True))
    principal = comm.bcast(np.linalg.eigh(moments)[1].T[::-1])  # longest first
    frames = [np.eye(3)[order] for order in ([0, 1, 2], [0, 2, 1], [1, 2, 0])]
    if np.abs(principal).max(axis=1).min() < 0.9999:
        principal *= np.sign(principal[range(3), np.abs(principal).argmax(axis=1)])[:, None]
        frames += [principal[order] for order in ([0, 1, 2], [0, 2, 1], [1, 2, 0])]

    levels, scores = [], []
    for axes in frames:
        height = np.einsum("cvi,i->cv", vertices, axes[2])
        low, high = reduce(np.minimum, height.T), reduce(np.maximum, height.T)
        ends = total(comm, [-low.min(initial=np.inf), high.max(initial=-np.inf)], MPI.MAX)
        levels.append(ends.sum() * _FRACTIONS - ends[0])
        in_plane = sigma @ np.kron(axes[:2], axes[:2]).T
        interest = np.linalg.norm(u @ axes[:2].T, axis=1) + np.linalg.norm(in_plane, axis=1)
        weight = (interest + 1e-3) * volume / (high - low)
        nudged = levels[-1] + 1e-9 * ends.sum()  # a cut along facets counts one side
        scores.append([weight[(low <= level) & (level < high)].sum() for level in nudged])
    score = total(comm, scores)  # (frames, levels)
    score[:, 1:] *= _HANDICAP
    score[3:] *= _HANDICAP
    best = np.argmax(score >= (1 - 1e-6) * score.max())  # ties go to the first, on any partition
    frame, level = comm.bcast(divmod(int(best), len(_FRACTIONS)))
    return frames[frame], float(levels[frame][level])
