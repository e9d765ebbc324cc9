"""The directions in which fluid can cross a periodic mesh."""

import numpy as np

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.forest import Forest
from streamhhj.parallel import total

NEGLIGIBLE = 1e-4  # of a period, or of a unit vector


def open_directions(forest: Forest) -> Array:
    """Orthonormal rows (directions, dim) that span the periods which a closed path can cross.

    Any other uniform force is a gradient, and moves nothing. Collective.
    """
    cells = forest.cells
    if not len(cells.translations):
        return cells.translations
    # The two cells of a joined facet see it a period apart. Summed along the trees, those jumps
    # leave on each other facet the periods that its loop crosses.
    is_inside = cells.sharing == 2
    centres = cells.corners[:, cells.simplex.facets].mean(axis=2)
    jumps = cells.facet_halo.accumulate(cells.facets, cells.outward[:, :, None] * centres)
    steps = np.rint(jumps @ np.linalg.pinv(cells.translations)) * is_inside[:, None]
    loops = np.column_stack([forest.integrate(each.copy())[1] for each in steps.T])
    loops = loops[: cells.facet_halo.owned][is_inside[: cells.facet_halo.owned]]
    squares, combinations = np.linalg.eigh(total(cells.comm, loops.T @ loops))
    crossed = combinations[:, squares > NEGLIGIBLE].T @ cells.translations
    return np.linalg.qr(crossed.T)[0].T
