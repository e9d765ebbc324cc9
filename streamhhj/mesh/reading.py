"""Reading a mesh and its tags from files: XDMF in parallel, other formats on rank 0."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from streamhhj.errors import InputError
from streamhhj.mesh import refinement, rows
from streamhhj.mesh.arrays import Arrays, held_by_root
from streamhhj.mesh.build import distribute
from streamhhj.mesh.domain import Domain
from streamhhj.mesh.formats import files, pieces
from streamhhj.mesh.formats.contents import (
    SIMPLICES,
    Contents,
    refuse_other_shapes,
    select,
    tagged_facets,
)
from streamhhj.parallel import on_root, together


def read_mesh(
    path: str | os.PathLike[str],
    *,
    tags_file: str | os.PathLike[str] | None = None,
    scale: float = 1.0,
    refine: int = 0,
    periodic: Any = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Read triangles or tetrahedra, straight or curved, and the cells' and facets' tags.

    It is collective.

    Args:
        path: A file of Gmsh, XDMF, VTK, Netgen, TetGen, Triangle, MED, SU2, Medit or DOLFIN, or
            any other that meshio reads.
        tags_file: A second file, or a folder of surfaces, whose facet tags replace the mesh's.
        scale: Multiplies the coordinates: 1e-3 turns millimetres into metres.
        refine: How many times to halve every edge. Tags and curved shapes are kept.
        periodic: As for `Domain.periodic`, but True takes the pairs of sides in a Gmsh file.
        comm: The ranks that share the mesh.

    Raises:
        InputError: On every rank, if a file cannot be read or the mesh cannot be solved on.
    """
    refinement.check_options(scale, refine)
    mesh_path = on_root(comm, lambda: _mesh_file(Path(path)))
    tags_path = None if tags_file is None else Path(tags_file)
    arrays = None
    if on_root(comm, lambda: _are_divisible(mesh_path, tags_path)):
        arrays = _read_parts(comm, mesh_path, tags_path)
    if arrays is None:
        arrays = held_by_root(comm, lambda: _read_whole(mesh_path, tags_path))
    with blaming(mesh_path, InputError):
        domain = distribute(comm, refinement.scaled(arrays, scale))
    if tags_path is not None and not domain.groups:
        raise InputError(
            f"{tags_path}: The file has no tags on the facets of {mesh_path.name}. Give a file "
            f"of tagged {('lines', 'triangles')[arrays.dim - 2]} that was made with this mesh."
        )
    if periodic is True:
        periodic = scale * translations_in(mesh_path, comm)[:, : arrays.dim]
        if not len(periodic):
            raise InputError(
                f"{mesh_path}: `periodic = true` takes the translations in a Gmsh file's $Periodic "
                'section, and this file has none. Name the axes, as in ["x", "y"].'
            )
    if periodic is not None:
        with blaming(mesh_path, InputError):
            domain = domain.periodic(periodic)
    return refinement.refined(domain, refine)


def translations_in(path: Path, comm: MPI.Comm) -> np.ndarray:
    """(pairs of sides, 3): the translations that a mesh file states, if any. Collective."""

    def read() -> np.ndarray:
        with blaming(path):
            return files.translations(path)

    return on_root(comm, read)


@contextmanager
def blaming(path: Path | str, faults: type[Exception] = Exception) -> Iterator[None]:
    """Report whatever goes wrong as a fault of this file."""
    try:
        yield
    except faults as error:
        if isinstance(error, InputError):
            cause = str(error)
        elif isinstance(error, OSError):
            cause = f"The file cannot be read: {error.strerror or error}."
        elif isinstance(error, MemoryError):
            cause = "The mesh does not fit in memory. Convert it to XDMF, and use more ranks."
        else:
            cause = f"The file is damaged ({type(error).__name__}: {error}). Export it again."
        raise InputError(f"{path}: {cause}") from error


def _mesh_file(path: Path) -> Path:
    with blaming(path):
        return files.mesh_file(path)


def _are_divisible(*paths: Path | None) -> bool:
    """Whether each rank can read its own part of the files."""
    for path in filter(None, paths):
        with blaming(path):
            if not files.is_divisible(path):
                return False
    return True


def _read_parts(comm: MPI.Comm, path: Path, tags_path: Path | None) -> Arrays | None:
    """This rank's part of XDMF files, or None if rank 0 must join their grids."""
    mesh = _read_part(comm, path, facet_dim=None)
    if mesh is None:
        return None
    with together(comm), blaming(path):
        arrays = select(mesh)
    if tags_path is None:
        return arrays
    tagged = _read_part(comm, tags_path, facet_dim=arrays.dim - 1)
    if tagged is None:
        return None
    with together(comm), blaming(tags_path):
        arrays = _with_tags(arrays, tagged)
    return arrays if comm.allreduce(_same_points(arrays, tagged), op=MPI.LAND) else None


def _read_part(comm: MPI.Comm, path: Path, facet_dim: int | None) -> Contents | None:
    """This rank's part of a file whose grids share their points, and whose first has all cells."""
    from streamhhj.mesh.formats import xdmf

    with together(comm), blaming(path):
        grids = xdmf.read_grids(path, partial(rows.share, comm), facet_dim=facet_dim)
    points = [grid.points for grid in grids if grid.points is not None]
    alike = all(np.array_equal(points[0], other, equal_nan=True) for other in points[1:])
    if not grids or not comm.allreduce(alike, op=MPI.LAND):
        return None

    blocks = [block for grid in grids for block in grid.blocks]
    if facet_dim is None and blocks and blocks[0].shape in SIMPLICES:
        cells, *others = blocks
        corners = SIMPLICES.index(cells.shape) + 1
        # Further grids of cells usually list some of them again, to carry their tags.
        again = [block.nodes[:, :corners] for block in others if block.shape == cells.shape]
        if again and not _are_among(comm, np.vstack(again), cells.nodes[:, :corners]):
            return None
        blocks = [cells, *(replace(b, listed_again=b.shape == cells.shape) for b in others)]
    return Contents(points[0] if points else None, blocks, grids[0].names)


def _are_among(comm: MPI.Comm, some: np.ndarray, cells: np.ndarray) -> bool:
    """Whether all ranks' rows of vertices in `some` are in `cells` on one rank or another."""
    some, cells = (rows.meet(comm, np.sort(each, axis=1)) for each in (some, cells))
    return comm.allreduce(bool(np.all(rows.find(cells, some) >= 0)), op=MPI.LAND)


def _read_whole(path: Path, tags_path: Path | None) -> Arrays:
    with blaming(path):
        arrays = select(files.parse(path))
        if beside := files.cell_tags_beside(path, arrays):
            arrays = replace(arrays, cell_tags=beside)
        if tags_path is None and len(arrays.tags) == 0:
            tags_path = files.tags_beside(path)
    if tags_path is None:
        return arrays
    with blaming(tags_path):
        tagged = files.parse(tags_path, mesh=arrays)
        arrays = _with_tags(arrays, tagged)
        if tagged.points is None or _same_points(arrays, tagged):
            return arrays
        dim = arrays.dim
        vertices, wanted = arrays.cells[:, : dim + 1], tagged.points[arrays.facets, :dim]
        facets = pieces.nearest_vertices(arrays.points[:, :dim], vertices, wanted)
        return replace(arrays, facets=facets)


def _with_tags(arrays: Arrays, tagged: Contents) -> Arrays:
    refuse_other_shapes(tagged.blocks)
    facets, tags, names = tagged_facets(tagged, arrays.dim)
    return replace(arrays, facets=facets, tags=tags, names=names)


def _same_points(arrays: Arrays, tagged: Contents) -> bool:
    return tagged.points is None or np.array_equal(
        arrays.points[:, : arrays.dim], tagged.points[:, : arrays.dim], equal_nan=True
    )
