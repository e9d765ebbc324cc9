"""Reading a mesh and its tags from files: XDMF in parallel, other formats on rank 0."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh import refinement, rows
from streamhhj.mesh.arrays import Arrays, held_by_root
from streamhhj.mesh.build import distribute
from streamhhj.mesh.domain import Domain
from streamhhj.mesh.formats import medit, text
from streamhhj.mesh.formats.contents import (
    Contents,
    refuse_other_shapes,
    select,
    tagged_facets,
)
from streamhhj.parallel import on_root, together

_GMSH = (".msh", ".msh2", ".msh22", ".msh4", ".msh41", ".gmsh")
_XDMF = (".xdmf", ".xmf")
_GEOMETRY = (".geo", ".geo_unrolled", ".step", ".stp", ".brep", ".iges", ".igs")


def read_mesh(
    path: str | os.PathLike[str],
    *,
    tags_file: str | os.PathLike[str] | None = None,
    scale: float = 1.0,
    refine: int = 0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Read triangles or tetrahedra, straight or curved, and the tags on their facets. Collective.

    Args:
        path: A Gmsh, XDMF or Medit file, or any other that meshio reads.
        tags_file: A second file, whose facet tags replace those of the first.
        scale: Multiplies the coordinates: 1e-3 turns millimetres into metres.
        refine: How many times to halve every edge. Tags and curved shapes are kept.
        comm: The ranks that share the mesh.

    Raises:
        InputError: On every rank, if a file cannot be read or the mesh cannot be solved on.
    """
    refinement.check_options(scale, refine)
    mesh_path, tags_path = Path(path), None if tags_file is None else Path(tags_file)
    files = [file for file in (mesh_path, tags_path) if file is not None]
    arrays = None
    if on_root(comm, lambda: all([_is_divisible(file) for file in files])):
        arrays = _read_parts(comm, mesh_path, tags_path)
    if arrays is None:
        arrays = held_by_root(comm, lambda: _read_whole(mesh_path, tags_path))
    with _blaming(mesh_path, InputError):
        domain = distribute(comm, refinement.scaled(arrays, scale))
    if tags_path is not None and not domain.groups:
        raise InputError(
            f"{tags_path}: The file has no tags on the facets of {mesh_path.name}. Give a file "
            f"of tagged {('lines', 'triangles')[arrays.dim - 2]} that was made with this mesh."
        )
    return refinement.refined(domain, refine)


@contextmanager
def _blaming(path: Path, faults: type[Exception] = Exception) -> Iterator[None]:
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


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _is_divisible(path: Path) -> bool:
    """Whether each rank can read its own part of the file."""
    with _blaming(path):
        if path.is_dir():
            raise InputError("This is a folder. Give the mesh file in it.")
        if not path.exists():
            raise InputError("There is no such file. Check the path.")
        if path.stat().st_size == 0:
            raise InputError("The file is empty. Export the mesh again.")
        if _suffix(path) not in _XDMF:
            return False
        from streamhhj.mesh.formats import xdmf

        return not xdmf.is_mixed(path)


def _read_parts(comm: MPI.Comm, path: Path, tags_path: Path | None) -> Arrays | None:
    """This rank's part of XDMF files, or None if the two number their points differently."""
    from streamhhj.mesh.formats import xdmf

    part = partial(rows.share, comm)
    with together(comm), _blaming(path):
        arrays = select(xdmf.read(path, part))
    if tags_path is None:
        return arrays
    with together(comm), _blaming(tags_path):
        tagged = xdmf.read(tags_path, part, facet_dim=arrays.dim - 1)
        arrays = _with_tags(arrays, tagged)
    return arrays if comm.allreduce(_same_points(arrays, tagged), op=MPI.LAND) else None


def _read_whole(path: Path, tags_path: Path | None) -> Arrays:
    contents = _parse(path)
    with _blaming(path):
        arrays = select(contents)
    if tags_path is None:
        return arrays
    tagged = _parse(tags_path, facet_dim=arrays.dim - 1)
    with _blaming(tags_path):
        arrays = _with_tags(arrays, tagged)
        if tagged.points is None or _same_points(arrays, tagged):
            return arrays
        return replace(arrays, facets=_renumbered(arrays, tagged.points))


def _parse(path: Path, facet_dim: int | None = None) -> Contents:
    """The whole of a file. Parsers load on demand, since meshio and h5py are slow to import."""
    suffix, divisible = _suffix(path), _is_divisible(path)
    with _blaming(path):
        if suffix in _GEOMETRY:
            raise InputError(
                f"This is a geometry, not a mesh. Mesh it first: gmsh -2 {path.name}, or -3 in 3D."
            )
        if suffix in _GMSH:
            from streamhhj.mesh.formats import gmsh

            return gmsh.parse(text.load(path), has_cells=facet_dim is None)
        if suffix == ".mesh":
            return medit.parse(text.load(path))
        if divisible:
            from streamhhj.mesh.formats import xdmf

            return xdmf.read(path, lambda length: slice(0, length), facet_dim=facet_dim)
        from streamhhj.mesh.formats import others

        return others.read(path, facet_dim=facet_dim)


def _with_tags(arrays: Arrays, tagged: Contents) -> Arrays:
    refuse_other_shapes(tagged.blocks)
    facets, tags, names = tagged_facets(tagged, arrays.dim)
    return replace(arrays, facets=facets, tags=tags, names=names)


def _same_points(arrays: Arrays, tagged: Contents) -> bool:
    return tagged.points is None or np.array_equal(
        arrays.points[:, : arrays.dim], tagged.points[:, : arrays.dim], equal_nan=True
    )


def _renumbered(arrays: Arrays, points: NDArray[np.float64]) -> NDArray[np.int64]:
    """Find the vertices of facets, given as numbers of other points, among those of the mesh."""
    from scipy.spatial import KDTree

    vertices = np.unique(arrays.cells[:, : arrays.dim + 1])
    x = arrays.points[vertices, : arrays.dim]
    distances, nearest = KDTree(x).query(points[arrays.facets, : arrays.dim], k=2)
    # Single precision may have moved a point, but only by far less than its neighbour's distance.
    if not np.all(distances[..., 0] < 1e-3 * distances[..., 1]):
        raise InputError(
            "The points of the tagged facets do not match the vertices of the mesh. Export the "
            "mesh and its tags together."
        )
    return vertices[nearest[..., 0]]
