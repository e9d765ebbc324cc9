"""Which of the arrays of values on a file's elements holds their tags."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from streamhhj.mesh.formats import text
from streamhhj.mesh.formats.contents import SIMPLICES, Block, Name, integers, is_marked
from streamhhj.progress import log

# The arrays in which well-known writers keep their tags, in order of preference.
PREFERRED = (
    "gmsh:physical",
    "medit:ref",
    "netgen:index",
    "su2:tag",
    "ugrid:ref",
    "tetgen:ref",
    "nastran:ref",
    "avsucd:material",
    "CellEntityIds",
    "name_to_read",
    "ModelFaceID",
    "ModelRegionID",
)
NEVER = (
    "gmsh:geometrical",
    "GlobalElementID",
    "GlobalElementID2",
    "vtkGhostLevels",
    "vtkGhostType",
    "vtkOriginalCellIds",
    "vtkProcessId",
)


def choose(candidates: Sequence[str], *, warn: bool = True) -> str | None:
    """The name of the array of tags, if one is well known or there is only one."""
    candidates = [name for name in candidates if name not in NEVER]
    for name in PREFERRED:
        if name in candidates:
            return name
    if warn and len(candidates) > 1:
        log.warning(
            f"The facets carry several arrays ({', '.join(candidates)}), so none is read as their "
            "tags. Save just one, or call it name_to_read."
        )
    return candidates[0] if len(candidates) == 1 else None


def marked(facets: Block, values: NDArray, array: str) -> Block:
    """The facets to which the array of that name gives a tag."""
    keep = is_marked(values)
    if array == "gmsh:physical":
        keep &= values != 0
    return Block(facets.shape, facets.nodes[keep], integers(values[keep]))


def on_cells(cells: Block, values: NDArray) -> Block:
    """The cells with these tags, unless the values are fractions or large, as a field's are."""
    are_tags = _are_whole(values) and np.all(np.abs(values) < 2**31)
    return Block(cells.shape, cells.nodes, integers(values)) if are_tags else cells


def attach(
    blocks: Sequence[tuple[Block, NDArray[np.int64]]],
    arrays: Mapping[str, NDArray],
    facet_dim: int | None,
) -> list[Block]:
    """Give facets and cells their tags, from arrays with a value for each element of a file.

    Args:
        blocks: Each with the positions of its elements in the arrays.
        arrays: By name. Only those of whole numbers can be tags.
        facet_dim: By default 2 if there are tetrahedra, and otherwise 1.
    """
    if facet_dim is None:
        facet_dim = 2 if any(block.shape == "tetra" for block, _ in blocks) else 1
    if any(len(v) <= positions.max(initial=-1) for v in arrays.values() for _, positions in blocks):
        raise text.cut_off("in its cell data, which is not one value for each element")
    facet_shape, cell_shape = SIMPLICES[facet_dim : facet_dim + 2]

    def array_on(shape: str) -> str | None:
        members = [positions for block, positions in blocks if block.shape == shape]
        if not members:
            return None
        chosen = np.concatenate(members)
        whole = [name for name, values in arrays.items() if _are_whole(values[chosen])]
        return choose(whole, warn=shape == facet_shape)

    on_facets, of_cells = array_on(facet_shape), array_on(cell_shape)
    result = []
    for block, positions in blocks:
        if block.shape == facet_shape and on_facets is not None:
            block = marked(block, arrays[on_facets][positions], on_facets)
        elif block.shape == cell_shape and of_cells is not None:
            block = on_cells(block, arrays[of_cells][positions])
        result.append(block)
    return result


def names_in_fields(fields: Mapping[str, NDArray]) -> list[Name]:
    """meshio keeps Gmsh's names as field data: a pair of a tag and a dimension for each."""
    pairs = {name: np.asarray(value) for name, value in fields.items()}
    return [
        Name(name, dim=int(pair[1]), tag=int(pair[0]))
        for name, pair in pairs.items()
        if pair.shape == (2,) and pair.dtype.kind in "iu"
    ]


def _are_whole(values: NDArray) -> bool:
    return bool(np.all(np.isfinite(values) & (values == np.rint(values))))
