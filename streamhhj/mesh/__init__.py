"""Meshes of triangles or tetrahedra with named groups of facets: read, built and checked."""

from streamhhj.mesh.boxes import box
from streamhhj.mesh.domain import Domain

__all__ = ["Domain", "box"]
