"""Meshes of triangles or tetrahedra with named groups of facets: read, built and checked."""

from streamhhj.mesh.boxes import box
from streamhhj.mesh.domain import Domain, as_domain
from streamhhj.mesh.reading import read_mesh

__all__ = ["Domain", "as_domain", "box", "read_mesh"]
