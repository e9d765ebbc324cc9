"""A flow as a PyVista grid. PyVista is optional."""

from typing import Any

import numpy as np

from streamhhj.errors import InputError
from streamhhj.output.grids import JoinedGrid, exact_grid
from streamhhj.output.sampling import Solution


def to_pyvista(flow: Solution, exact: bool) -> Any:
    """This rank's cells. Collective."""
    try:
        import pyvista
    except ImportError as error:
        raise InputError(
            f"to_pyvista needs PyVista ({error}). Install it with `pip install pyvista`."
        ) from error
    grid = exact_grid(flow) if exact else JoinedGrid(flow).alone()
    count, nodes = grid.cells.shape
    if not count:
        return pyvista.UnstructuredGrid()
    cells = np.column_stack([np.full(count, nodes), grid.cells]).ravel()
    types = np.full(count, grid.cell_type, dtype=np.uint8)
    result = pyvista.UnstructuredGrid(cells, types, np.ascontiguousarray(grid.points))
    for target, data in ((result.point_data, grid.point_data), (result.cell_data, grid.cell_data)):
        for name, values in data.items():
            target[name] = values[:, 0] if values.shape[1] == 1 else values
    result.set_active_vectors("velocity")
    result.set_active_scalars("pressure")
    return result
