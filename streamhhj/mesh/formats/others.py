"""Every other format, through meshio."""

import io
import re
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import meshio
import numpy as np

from streamhhj.errors import InputError
from streamhhj.mesh.formats.contents import (
    SIMPLICES,
    Block,
    Contents,
    Name,
    tag_array,
    vtk_block,
)
from streamhhj.progress import log

_ALIASES = {"tetrahedron": "tetra", "quadrilateral": "quad", "curve": "line"}

# Several of meshio's parsers never return from a file that is cut off. A sound file takes a small
# fraction of this much processor time.
SECONDS = 5.0
SECONDS_PER_MEGABYTE = 4.0


def read(path: Path, *, facet_dim: int | None = None) -> Contents:
    """Read a file. Tags come from an array of integers on the facets, or else from named sets."""
    mesh = _parse(path)
    present = [index for index, block in enumerate(mesh.cells) if len(block)]
    shapes = {index: _shape(mesh.cells[index].type) for index in present}
    if facet_dim is None:
        facet_dim = 2 if "tetra" in shapes.values() else 1
    facets = [index for index in present if shapes[index] == SIMPLICES[facet_dim]]
    blocks = [
        vtk_block(shape, mesh.cells[index].data)
        if shape in SIMPLICES
        else Block(shape, np.empty((0, 0), dtype=np.int64))
        for index, shape in shapes.items()
    ]

    def could_be_tags(values: np.ndarray, index: int) -> bool:
        return values.size == len(mesh.cells[index]) and bool(np.all(values == np.rint(values)))

    candidates = [
        name
        for name, arrays in mesh.cell_data.items()
        if facets and all(could_be_tags(np.asarray(arrays[index]), index) for index in facets)
    ]
    names = []
    if (array := tag_array(candidates)) is not None:
        for index in facets:
            tags = np.ravel(mesh.cell_data[array][index])
            marked = (tags != 0) | (array != "gmsh:physical")
            blocks.append(vtk_block(shapes[index], mesh.cells[index].data[marked], tags[marked]))
        for name, value in mesh.field_data.items():
            if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu":
                names.append(Name(name, dim=int(value[1]), tag=int(value[0])))
    else:
        for name, members in mesh.cell_sets.items():
            chosen = [i for i in facets if i < len(members) and np.size(members[i])]
            chosen = [index for index in chosen if members[index] is not None]
            if chosen:
                names.append(Name(name, facet_dim, len(names) + 1))
            for index in chosen:
                nodes = mesh.cells[index].data[members[index]]
                blocks.append(vtk_block(shapes[index], nodes, np.full(len(nodes), len(names))))
    return Contents(mesh.points, blocks, names)


def _shape(cell_type: str) -> str:
    name = re.sub(r"^vtk_lagrange_|\d+$", "", cell_type.lower())
    return _ALIASES.get(name, name)


def _parse(path: Path) -> meshio.Mesh:
    """meshio prints its errors and exits. Turn that into an exception."""
    suffixes = ["".join(path.suffixes[start:]).lower() for start in range(len(path.suffixes))]
    if not any(suffix in meshio.extension_to_filetypes for suffix in suffixes):
        raise InputError(
            f"The ending {path.suffix!r} is not that of a known mesh format. Use Gmsh (.msh), "
            "XDMF (.xdmf), Medit (.mesh), or a format that meshio reads, such as .vtu."
        )
    printed = io.StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(printed), _time_limit(path):
            mesh = meshio.read(path)
    except ImportError as error:
        raise InputError(f"This format needs the package {error.name}. Install it.") from error
    except (Exception, SystemExit) as error:
        cause = " ".join(printed.getvalue().split()) or f"{type(error).__name__}: {error}"
        raise InputError(
            f"The file is cut off or damaged, or is not what its ending says ({cause[:300]}). "
            "Export it again."
        ) from error
    if remarks := " ".join(printed.getvalue().split()):
        log.warning(f"Reading {path.name}: {remarks}")
    return mesh


@contextmanager
def _time_limit(path: Path) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # where no signal arrives
        yield
        return

    def stop(*_: object) -> None:
        raise TimeoutError("the parser found no end")

    # TetGen keeps its nodes and its cells in two files of one name.
    size = sum(f.stat().st_size for f in {path, path.with_suffix(".ele")} if f.is_file())
    previous = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS + SECONDS_PER_MEGABYTE * size / 1e6)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
