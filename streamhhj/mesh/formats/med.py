"""MED files, as Salome, Gmsh and code_saturne's tools write them, read with h5py.

An element is in one family, and a family in any number of named groups. meshio fails on a family
that is in no group, and on a name that is not ASCII.
"""

import io
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.formats import expansion, text, vtk_cells
from streamhhj.mesh.formats.contents import SIMPLICES, Block, Contents, Name, integers, other_shape

# The simplices have their nodes in VTK's order.
_SHAPES = {
    "PO1": "vertex",
    **dict.fromkeys(("SE2", "SE3", "SE4"), "line"),
    **dict.fromkeys(("TR3", "TR6", "TR7"), "triangle"),
    **dict.fromkeys(("TE4", "T10"), "tetra"),
    **dict.fromkeys(("QU4", "QU8", "QU9"), "quad"),
    **dict.fromkeys(("HE8", "H20", "H27"), "hexahedron"),
    **dict.fromkeys(("PE6", "P15", "P18"), "wedge"),
    **dict.fromkeys(("PY5", "P13"), "pyramid"),
    **dict.fromkeys(("POG", "PO2"), "polygon"),
    "POE": "polyhedron",
}
_NAME_LENGTH = 80


def read(path: Path) -> Contents:
    """Read the mesh. The tags are the numbers of the families, and the groups name them."""
    try:
        file = h5py.File(io.BytesIO(text.unpack(path)), "r")
    except OSError as error:
        raise text.cut_off(f"as an HDF5 file ({error})") from error
    with file:
        meshes = list(file.get("ENS_MAA", ()))
        if len(meshes) != 1:
            raise InputError(
                f"The file has {len(meshes)} MED meshes ({', '.join(meshes) or 'none'}). Convert "
                "it to a file with one: in Salome, export one mesh, or build a compound of them."
            )
        mesh = file["ENS_MAA"][meshes[0]]
        # Since version 3, the arrays are in a group for each time step.
        step = mesh if "NOE" in mesh else mesh[min(key for key in mesh if key != "FAS")]
        if "MAI" not in step or "COO" not in step["NOE"]:
            raise InputError(
                "The MED mesh has no list of cells. Compute the mesh before exporting it, and "
                "convert a structured grid to triangles or tetrahedra."
            )
        blocks = [_block(kind, elements) for kind, elements in step["MAI"].items()]
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{meshes[0]}", {})
        names = list(_names(families.get("ELEME", {})))
        return Contents(_table(step["NOE"]["COO"]), blocks, names)


def _table(dataset: h5py.Dataset) -> NDArray:
    """A row for each node or element. The file lists the columns in turn."""
    return _values(dataset).reshape(int(dataset.attrs["NBR"]), -1, order="F")


def _values(dataset: h5py.Dataset) -> NDArray:
    expansion.check(dataset.nbytes, dataset.file.id.get_filesize())
    return dataset[()]


def _block(kind: str, elements: h5py.Group) -> Block:
    shape = _SHAPES.get(kind, f"elements of MED's type {kind}")
    if shape not in SIMPLICES:
        return other_shape(shape)
    families = integers(_values(elements["FAM"])) if "FAM" in elements else None
    return vtk_cells.block(shape, _table(elements["NOD"]) - 1, families)


def _names(families: h5py.Group) -> Iterator[Name]:
    """A family's number is not tied to a dimension, so its names hold in all."""
    for family in families.values():
        if "GRO" not in family:
            continue
        letters = np.asarray(family["GRO/NOM"][()]).tobytes()
        for start in range(0, len(letters), _NAME_LENGTH):
            name = text.name(letters[start : start + _NAME_LENGTH].partition(b"\0")[0].strip())
            for dim in (1, 2, 3):
                yield Name(name, dim, int(family.attrs["NUM"]))
