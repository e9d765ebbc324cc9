"""Every other format, through meshio."""

import io
import re
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.formats import partial_readers, tags, text, vtk_cells
from streamhhj.mesh.formats.contents import SIMPLICES, Block, Contents, Name, other_shape
from streamhhj.mesh.formats.partial_readers import CONVERT
from streamhhj.progress import log

_ALIASES = {"tetrahedron": "tetra", "quadrilateral": "quad", "curve": "line"}
_ADVICE = {
    "vtk": "Convert it: open it in ParaView, and save it as .vtu.",
    "cgns": "Convert it with Gmsh: gmsh {name} -save -o mesh.msh",
    "nastran": "Convert it with Gmsh, and select boundaries by `where`: "
    "gmsh {name} -save -o mesh.msh",
}

# Several of meshio's parsers never return from a file that is cut off. A sound file takes a small
# fraction of this much processor time.
SECONDS = 5.0
SECONDS_PER_MEGABYTE = 4.0


def read(path: Path, *, facet_dim: int | None = None) -> Contents:
    """Read a file. Tags come from an array of integers on the facets, or else from named sets."""
    file_format = _format(path)
    partial_readers.check(path, file_format)
    mesh = _parse(path, file_format)

    blocks: dict[int, tuple[Block, NDArray[np.int64]]] = {}  # by their position among meshio's
    total = 0
    for index, cells in enumerate(mesh.cells):
        shape, positions = _shape(cells.type), total + np.arange(len(cells))
        if len(cells) and shape in SIMPLICES:
            blocks[index] = vtk_cells.block(shape, cells.data), positions
        elif len(cells):
            return Contents(None, [other_shape(shape)])
        total += len(cells)
    if facet_dim is None:
        facet_dim = 2 if any(block.shape == "tetra" for block, _ in blocks.values()) else 1

    arrays = {
        name: np.concatenate([np.ravel(v) for v in values])
        for name, values in mesh.cell_data.items()
    }
    scalars = {name: v for name, v in arrays.items() if len(v) == total and v.dtype.kind in "iuf"}
    tagged = tags.attach(list(blocks.values()), scalars, facet_dim)
    if any(block.shape == SIMPLICES[facet_dim] and block.tags is not None for block in tagged):
        return Contents(mesh.points, tagged, tags.names_in_fields(mesh.field_data))

    if file_format == "abaqus":
        _mend_abaqus_sets(mesh, path)
    facets = {i: block for i, (block, _) in blocks.items() if block.shape == SIMPLICES[facet_dim]}
    groups, names = _sets(mesh, facets, facet_dim)
    cell_dim = facet_dim + 1
    if any(block.shape == SIMPLICES[cell_dim] and block.tags is not None for block in tagged):
        names += [name for name in tags.names_in_fields(mesh.field_data) if name.dim == cell_dim]
    else:
        cells = {i: b for i, (b, _) in blocks.items() if b.shape == SIMPLICES[cell_dim]}
        cell_groups, cell_names = _sets(mesh, cells, cell_dim, are_cells=True)
        groups += [replace(block, listed_again=True) for block in cell_groups]
        names += cell_names
    return Contents(mesh.points, tagged + groups, names)


def _sets(
    mesh: meshio.Mesh, facets: dict[int, Block], dim: int, are_cells: bool = False
) -> tuple[list[Block], list[Name]]:
    """The named sets that have some of these facets, or cells, numbered from 1."""
    groups: list[Block] = []
    names: list[Name] = []
    for name, members in mesh.cell_sets.items():
        if facets and any(isinstance(each, list) for each in members):
            if not are_cells:
                log.warning(
                    f"The set {name!r} is made of other sets, and is not read. Select those."
                )
            continue
        parts = [
            facets[index].select(chosen)
            for index, chosen in enumerate(members)
            if index in facets and chosen is not None and len(chosen)
        ]
        if parts:
            tag = len(names) + 1
            names.append(Name(name, dim, tag))
            groups += [Block(p.shape, p.nodes, np.full(len(p.nodes), tag)) for p in parts]
    return groups, names


def _mend_abaqus_sets(mesh: meshio.Mesh, path: Path) -> None:
    """Fill the sets that *ELEMENT lines name. meshio assumes that each names a new one."""
    set_of_block = partial_readers.abaqus_element_sets(path)
    if len(set_of_block) != len(mesh.cells):  # some are in included files
        return
    for name in dict.fromkeys(filter(None, set_of_block)):
        mesh.cell_sets[name] = [
            np.arange(len(cells) if own == name else 0)
            for own, cells in zip(set_of_block, mesh.cells, strict=True)
        ]


def _shape(cell_type: str) -> str:
    name = re.sub(r"^vtk_lagrange_|\d+$", "", cell_type.lower())
    return _ALIASES.get(name, name)


def _format(path: Path) -> str:
    """meshio's name for the format that the file's ending stands for."""
    ending = Path(path.name.lower().removesuffix(".gz")).suffix
    if ending not in meshio.extension_to_filetypes:
        raise InputError(
            f"The ending {ending!r} is not that of a known mesh format. Convert the mesh to Gmsh "
            "(.msh), XDMF (.xdmf), VTK (.vtu), MED (.med) or Medit (.mesh)."
        )
    return meshio.extension_to_filetypes[ending][0]


def _parse(path: Path, file_format: str) -> meshio.Mesh:
    """meshio prints its errors and exits. Turn that into an exception."""
    printed = io.StringIO()
    with _unpacked(path) as file:
        try:
            with redirect_stdout(printed), redirect_stderr(printed), _time_limit(file):
                mesh = meshio.read(file, file_format)
        except ImportError as error:
            raise InputError(
                f"This format needs the package {error.name}. Run `pip install {error.name}`."
            ) from error
        except (Exception, SystemExit) as error:
            cause = printed.getvalue().partition("Error: Couldn't read")[0].strip()
            if not cause:
                cause = "no reason given" if isinstance(error, SystemExit) else repr(error)
            cause = " ".join(cause.split())
            advice = _ADVICE.get(file_format, CONVERT).format(name=path.name)
            raise InputError(
                f"meshio, which reads only a part of the {file_format} format, fails on this file "
                f"({cause[:200]}). The file is of a kind that it does not know, or is cut off. "
                + advice
            ) from error
    if remarks := " ".join(printed.getvalue().split()):
        log.warning(f"Reading {path.name}: {remarks}")
    return mesh


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or if it is compressed a temporary copy that is not."""
    if path.suffix.lower() != ".gz":
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.stem)
        copy.write_bytes(text.unpack(path))
        yield copy


@contextmanager
def _time_limit(path: Path) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # where no signal arrives
        yield
        return

    def stop(*_: object) -> None:
        raise TimeoutError("the parser found no end")

    size = path.stat().st_size
    previous = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS + SECONDS_PER_MEGABYTE * size / 1e6)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
