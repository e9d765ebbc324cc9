"""A domain as a Gmsh file of version 2.2, with its curved cells, groups, names and periods.

Each rank writes its own lines, through MPI-IO.
"""

import io
import os
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh import Domain, rows
from streamhhj.mesh.arrays import Names
from streamhhj.mesh.subdivision import to_arrays
from streamhhj.output import atomic
from streamhhj.output.names import printable
from streamhhj.parallel import on_root, together

_BYTES_AT_ONCE = 2**30


def write_mesh(path: str | os.PathLike[str], domain: Domain) -> None:
    """The file appears whole, or not at all. Collective."""
    mesh, comm = domain.mesh, domain.mesh.comm
    arrays = to_arrays(mesh, domain.groups, domain.names, {}, {})
    facet_tags, facet_names = _positive(domain.groups, domain.names)
    cell_tags, cell_names = _positive(domain.cell_groups, domain.cell_names)

    listed = np.column_stack([np.sort(arrays.facets, axis=1), arrays.tags])
    listed = np.unique(rows.meet(comm, listed), axis=0)  # a ghost facet is listed by two ranks
    facets = {new: listed[listed[:, -1] == old, :-1] for old, new in facet_tags.items()}
    cells = {new: arrays.cells[domain.cell_groups[old]] for old, new in cell_tags.items()}
    tagged = np.concatenate([np.zeros(0, dtype=int), *domain.cell_groups.values()])
    cells[max(cells, default=0) + 1] = np.delete(arrays.cells, tagged, axis=0)
    elements = [
        _records(dim, *rows.labelled(groups, width))
        for dim, groups, width in (
            (arrays.dim - 1, facets, arrays.dim),
            (arrays.dim, cells, arrays.cells.shape[1]),
        )
    ]

    def once(text: str) -> bytes:
        return text.encode() if comm.rank == 0 else b""

    points = np.pad(arrays.points, ((0, 0), (0, 3 - arrays.dim)))
    facet_count, cell_count = (comm.allreduce(len(each)) for each in elements)
    names = _names(arrays.dim - 1, facet_names) + _names(arrays.dim, cell_names)
    parts = [
        once("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"),
        once(_section("PhysicalNames", names)),
        once(f"$Nodes\n{comm.allreduce(len(points))}\n"),
        _numbered(comm, points, 1, "%.17g"),
        once(f"$EndNodes\n$Elements\n{facet_count + cell_count}\n"),
        _numbered(comm, elements[0], 1, "%d"),
        _numbered(comm, elements[1], 1 + facet_count, "%d"),
        once("$EndElements\n" + _periods(domain.translations)),
    ]
    _write_in_turn(comm, Path(path), parts)


def _positive(groups: Mapping[int, NDArray], names: Names) -> tuple[dict[int, int], Names]:
    """Gmsh's tags are above zero. Any other gets a new one, and its number as a name."""
    tags, named = {tag: tag for tag in groups if tag > 0}, dict(names)
    for tag in sorted(set(groups) - set(tags)):
        tags[tag] = max(tags.values(), default=0) + 1
        named.setdefault(str(tag), (tag,))
    return tags, {name: tuple(tags[tag] for tag in old) for name, old in named.items()}


def _records(dim: int, nodes: NDArray[np.int64], tags: NDArray[np.int64]) -> NDArray[np.int64]:
    """Rows of the type, the number of tags, the group, the entity, and the nodes from 1."""
    from streamhhj.mesh.formats import gmsh_elements  # it loads meshio, which few runs need

    kind, in_gmsh_order = gmsh_elements.for_writing(dim, nodes)
    return np.column_stack([np.tile([kind, 2], (len(tags), 1)), tags, tags, in_gmsh_order + 1])


def _numbered(comm: MPI.Comm, table: NDArray, first: int, style: str) -> bytes:
    """A line for each row, after its number among all ranks' rows."""
    numbers = first + rows.offset(comm, len(table)) + np.arange(len(table))
    text = io.BytesIO()
    np.savetxt(text, np.column_stack([numbers, table]), ["%d"] + [style] * table.shape[1])
    return text.getvalue()


def _names(dim: int, names: Names) -> list[str]:
    return [f'{dim} {tag} "{printable(name)}"' for name, tags in names.items() for tag in tags]


def _periods(translations: NDArray[np.float64]) -> str:
    """The translations alone: the file has no entities for the sides."""
    links = []
    for translation in translations:
        affine = np.eye(4)
        affine[: len(translation), 3] = translation
        entries = " ".join(f"{entry:.17g}" for entry in affine.ravel())
        links.append(f"{len(translation) - 1} 0 0\nAffine {entries}\n0")
    return _section("Periodic", links)


def _section(name: str, entries: list[str]) -> str:
    return "\n".join([f"${name}", str(len(entries)), *entries, f"$End{name}\n"]) if entries else ""


def _write_in_turn(comm: MPI.Comm, path: Path, parts: list[bytes]) -> None:
    """Write every rank's first part, then every rank's second, and so on."""
    lengths = np.array(comm.allgather([len(part) for part in parts])).T  # (parts, ranks)
    starts = (np.cumsum(lengths) - lengths.ravel()).reshape(lengths.shape)[:, comm.rank]
    draft = path.with_name(f".{path.name}.{comm.bcast(secrets.token_hex(4))}.partial")
    try:
        with atomic.explained(path):
            on_root(comm, lambda: draft.write_bytes(b""))
            with together(comm):
                file = MPI.File.Open(comm, os.fspath(draft), MPI.MODE_WRONLY)  # type: ignore[arg-type]
            try:
                with together(comm):
                    for start, part in zip(starts.tolist(), parts, strict=True):
                        for done in range(0, len(part), _BYTES_AT_ONCE):
                            file.Write_at(start + done, part[done : done + _BYTES_AT_ONCE])
                with together(comm):
                    file.Sync()
            finally:
                file.Close()
            on_root(comm, lambda: draft.replace(path))
    except MPI.Exception as error:
        raise InputError(f"cannot write {path}: {error}. Choose a place that has room.") from error
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                draft.unlink()
