"""From a path to its reader. Those that need h5py or meshio load on demand, as these are slow."""

from pathlib import Path

import numpy as np

from streamhhj.errors import InputError
from streamhhj.mesh.arrays import Arrays, CellTags
from streamhhj.mesh.formats import dolfin_xml, medit, netgen, su2, surfaces, tetgen, text, vtk_xml
from streamhhj.mesh.formats.contents import Contents

_GMSH = (".msh", ".msh2", ".msh22", ".msh4", ".msh41", ".gmsh")
_XDMF = (".xdmf", ".xmf", ".xdmf2", ".xdmf3", ".xmf2", ".xmf3")
_VTK = (".vtu", ".vtp", ".pvtu", ".pvtp")
_TETGEN = (".node", ".ele", ".face", ".edge", ".poly")
_TEXT_PARSERS = {".mesh": medit.parse, ".vol": netgen.parse, ".su2": su2.parse}
_GEOMETRY = (".geo", ".geo_unrolled", ".step", ".stp", ".brep", ".iges", ".igs")
_SIMVASCULAR = ".mesh.vtu"


def mesh_file(path: Path) -> Path:
    """The path itself, or the mesh in SimVascular's folder mesh-complete."""
    if not path.is_dir():
        return path
    found = list(path.glob(f"[!.]*{_SIMVASCULAR}"))
    if len(found) != 1:
        raise InputError("This is a folder. Give the mesh file in it.")
    return found[0]


def tags_beside(path: Path) -> Path | None:
    """The tags that SimVascular or dolfin-convert wrote next to this mesh, if any."""
    name = path.name.removesuffix(".gz")
    candidates = []
    if name.endswith(_SIMVASCULAR):
        candidates = ["mesh-surfaces", name.removesuffix(_SIMVASCULAR) + ".exterior.vtp"]
    elif name.endswith(".xml"):
        markers = name.removesuffix(".xml") + "_facet_region.xml"
        candidates = [markers, markers + ".gz"]
    return next((file for file in map(path.with_name, candidates) if file.exists()), None)


def cell_tags_beside(path: Path, mesh: Arrays) -> CellTags | None:
    """The cells' markers that dolfin-convert wrote next to this mesh, if any."""
    name = path.name.removesuffix(".gz")
    if not name.endswith(".xml"):
        return None
    markers = name.removesuffix(".xml") + "_physical_region.xml"
    for file in map(path.with_name, (markers, markers + ".gz")):
        if file.exists():
            for block in dolfin_xml.read(file, mesh.cells).blocks:
                if block.listed_again and block.tags is not None:
                    return CellTags(block.nodes, block.tags)
    return None


def is_divisible(path: Path) -> bool:
    """Whether each rank can read its own part of the file."""
    _check_present(path)
    if path.is_dir() or _ending(path) not in _XDMF:
        return False
    from streamhhj.mesh.formats import xdmf

    return not xdmf.is_mixed(path)


def parse(path: Path, mesh: Arrays | None = None) -> Contents:
    """The whole of a file. If a `mesh` is given, the file is read for the tags on its facets."""
    _check_present(path)
    ending = _ending(path)
    facet_dim = None if mesh is None else mesh.dim - 1
    if facet_dim is not None and path.is_dir():
        return surfaces.read(path, facet_dim)
    if ending in _GEOMETRY:
        raise InputError(
            f"This is a geometry, not a mesh. Mesh it first: gmsh -2 {path.name}, or -3 in 3D."
        )
    if ending in _TEXT_PARSERS:
        return _TEXT_PARSERS[ending](text.load(path))
    if ending in _VTK:
        return vtk_xml.read(path, facet_dim=facet_dim)
    if ending in _TETGEN:
        return tetgen.read(path)
    if ending == ".xml":
        return dolfin_xml.read(path, None if mesh is None else mesh.cells[:, : mesh.dim + 1])
    if ending in _GMSH:
        from streamhhj.mesh.formats import gmsh

        return gmsh.parse(text.load(path), has_cells=mesh is None)
    if ending in _XDMF:
        from streamhhj.mesh.formats import xdmf

        return xdmf.read(path, facet_dim=facet_dim)
    if ending in (".med", ".mmed", ".rmed"):
        from streamhhj.mesh.formats import med

        return med.read(path)
    from streamhhj.mesh.formats import others

    return others.read(path, facet_dim=facet_dim)


def translations(path: Path) -> np.ndarray:
    """(pairs of sides, 3): those of a periodic mesh. Only Gmsh's files state them."""
    if _ending(path) not in _GMSH:
        return np.zeros((0, 3))
    from streamhhj.mesh.formats import gmsh_periodic

    return gmsh_periodic.translations(text.load(path))


def _ending(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _check_present(path: Path) -> None:
    if not path.exists():
        raise InputError("There is no such file. Check the path.")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError("The file is empty. Export the mesh again.")
