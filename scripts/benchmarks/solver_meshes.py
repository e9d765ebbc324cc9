"""Meshes of thin cells and of many handles, as points and cells.

The flow enters at x = 0 and leaves at x = 1. Where there is a `ratio`, it is the thinnest cells'
length over their thickness, and `n` is the number of cells along x.
"""

import itertools

import numpy as np
from scipy import ndimage
from scipy.spatial import Delaunay

LAYERS = 7
# DOLFINx's order of a tetrahedron's edges, which is that of its nodes after the vertices.
EDGES = np.array([[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]])


def extrude(points, cells, levels):
    """Simplices one dimension higher, with `levels` as their first coordinate."""
    count, cells = len(points), np.sort(cells, axis=1)
    # Each prism is split by the order of its vertices, so that neighbours agree.
    prisms = [np.hstack([cells[:, : i + 1], cells[:, i:] + count]) for i in range(cells.shape[1])]
    stacked = np.vstack([np.vstack(prisms) + level * count for level in range(len(levels) - 1)])
    tiled = np.tile(points, (len(levels), 1))
    return np.column_stack([np.repeat(levels, count), tiled]), stacked


def tensor_grid(*axes):
    """Triangles or tetrahedra between these coordinates along x, y and perhaps z."""
    last = np.arange(len(axes[-1]))
    mesh = np.reshape(axes[-1], (-1, 1)), np.column_stack([last[:-1], last[1:]])
    for axis in reversed(axes[:-1]):
        mesh = extrude(*mesh, axis)
    return mesh


def graded(ratio, length):
    """The distances of the layers from a wall, for cells of this length."""
    return np.cumsum([0, *np.geomspace(length / ratio, length, LAYERS)])


def slab(ratio, n=40):
    """A channel four flat cells deep."""
    depth = np.arange(5) / (n * ratio)
    return tensor_grid(np.linspace(0, 1, n + 1), np.arange(n // 2 + 1) / n, depth)


def layers(ratio, n=20):
    """A square duct with layers on its four walls, which make needles where they meet."""
    half = graded(ratio, 1 / n)
    across = np.concatenate([half, 2 * half[-1] - half[-2::-1]])
    return tensor_grid(np.linspace(0, 1, n + 1), across, across)


def pipe(ratio, n=16, around=24):
    """A round pipe with curved layers, of order 2. Its wall cells are as wide as they are long."""
    radius = around / (2 * np.pi * n)
    radii = radius - graded(ratio, 1 / n)[:-1]
    angles = 2 * np.pi * np.arange(around) / around
    rings = [r * np.exp(1j * angles) for r in radii]
    for r in np.linspace(radii[-1], 0, max(round(radii[-1] * n), 1) + 1)[1:]:
        count = max(round(2 * np.pi * r * n), 1)
        rings.append(r * np.exp(2j * np.pi * (np.arange(count) + 0.3) / count))
    section = np.concatenate(rings)
    section = np.column_stack([section.real, section.imag])

    first_in_core = (len(radii) - 1) * around
    triangles = [first_in_core + Delaunay(section[first_in_core:]).simplices]
    for outer, i in itertools.product(range(0, first_in_core, around), range(around)):
        a, b = outer + i, outer + (i + 1) % around
        triangles.append([[a, b, b + around], [a, a + around, b + around]])
    points, cells = extrude(section, np.vstack(triangles), np.linspace(0, 1, n + 1))

    ends, edge = np.unique(np.sort(cells[:, EDGES]).reshape(-1, 2), axis=0, return_inverse=True)
    middles = points[ends].mean(axis=1)
    in_layers = np.all(ends % len(section) < first_in_core + around, axis=1)
    plane = (points[:, 1] + 1j * points[:, 2])[ends[in_layers]]
    bisectors = np.sum(plane / abs(plane), axis=1)
    on_arc = abs(plane).mean(axis=1) * bisectors / abs(bisectors)
    middles[in_layers, 1:] = np.column_stack([on_arc.real, on_arc.imag])
    return np.vstack([points, middles]), np.hstack([cells, len(points) + edge.reshape(-1, 6)])


def voxels(fluid):
    """The part of the unit square or cube where the array `fluid` holds."""
    points, cells = tensor_grid(*(np.linspace(0, 1, n + 1) for n in fluid.shape))
    voxel = (points[cells].mean(axis=1) * fluid.shape).astype(int)
    used, cells = np.unique(cells[fluid[tuple(voxel.T)]], return_inverse=True)
    return points[used], cells.reshape(-1, fluid.ndim + 1)


def lattice(n):
    """n^3 junctions of square pores, two voxels wide: about 2 n^3 handles."""
    in_pore = np.isin(np.indices([4 * int(n)] * 3) % 4, (1, 2))
    return voxels(in_pore.sum(axis=0) >= 2)


def rock(n, radius=3.0, porosity=0.3):
    """n^3 voxels between overlapping spheres at random places; the pores that the inlet reaches."""
    centres = np.moveaxis(np.indices([int(n)] * 3), 0, -1) + 0.5
    fluid, random = np.ones(centres.shape[:3], dtype=bool), np.random.default_rng(7)
    while fluid.mean() > porosity:
        fluid &= np.linalg.norm(centres - random.uniform(-radius, n + radius, 3), axis=-1) > radius
    pores, _ = ndimage.label(fluid)
    return voxels(fluid & np.isin(pores, pores[0]))


def posts(n):
    """A square with n^2 square holes."""
    in_post = np.isin(np.indices([6 * int(n)] * 2) % 6, (2, 3))
    return voxels(~in_post.all(axis=0))
