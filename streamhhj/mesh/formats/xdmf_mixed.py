"""XDMF's Mixed topology: a list in which a type precedes the nodes of each element."""

import numpy as np
from numpy.typing import NDArray

from streamhhj.mesh.formats import text, vtk_cells
from streamhhj.mesh.formats.contents import Block, integers, other_shape

# VTK's type for each of XDMF's. Where the number of nodes is not fixed, it follows the type.
_TYPES = {1: vtk_cells.POLY_VERTEX, 2: vtk_cells.POLY_LINE, 3: vtk_cells.POLYGON}
_TYPES |= {4: 5, 5: 9, 6: 10, 7: 14, 8: 13, 9: 12, 34: 21, 35: 28, 36: 22, 37: 23, 38: 24}
_TYPES |= {39: 27, 40: 26, 48: 25, 50: 29}


def split(values: NDArray, base: int) -> list[tuple[Block, NDArray[np.int64]]]:
    """The blocks, each with the positions of its elements. `base` is the first node's number."""
    values = integers(values)
    fixed_sizes = {code: vtk_cells.describe(kind)[1] for code, kind in _TYPES.items()}
    elements = []  # type, start, size
    at = 0
    while at < len(values):
        code = values.item(at)
        if code not in _TYPES:
            unknown = other_shape(f"elements of XDMF's type {code}")
            return [(unknown, np.empty(0, dtype=np.int64))]
        size, at = fixed_sizes[code], at + 1
        if size is None:
            if at == len(values) or values[at] < 0:
                raise text.cut_off("in its Mixed topology")
            size, at = values.item(at), at + 1
        elements.append((_TYPES[code], at, size))
        at += size
    kinds, starts, sizes = np.array(elements, dtype=np.int64).reshape(-1, 3).T
    return list(vtk_cells.split(kinds, starts, sizes, values - base))
