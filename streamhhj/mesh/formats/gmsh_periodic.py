"""The translations in the $Periodic section of a Gmsh file."""

import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.formats.gmsh_sections import GmshSection, split

type Array = NDArray[np.float64]


def translations(data: bytes) -> Array:
    """(pairs of sides, 3), the shortest first. A file with no such section has none."""
    version, sections = split(data)
    maps: list[Array] = []
    for section in sections:
        if section.name == "Periodic":
            maps += _maps_4(section) if version > 4 else _maps_2(section)
    affine = np.reshape(maps, (-1, 4, 4))
    if abs(affine[:, :3, :3] - np.eye(3)).max(initial=0) > 1e-9:
        raise InputError(
            "The file's $Periodic section pairs sides by a rotation or a reflection. Only "
            "translations are supported: mesh a whole period that repeats by them."
        )
    shifts = affine[:, :3, 3]
    return shifts[np.argsort(np.linalg.norm(shifts, axis=1), kind="stable")]


def _maps_4(section: GmshSection) -> list[Array]:
    maps = []
    for _ in range(section.one("size")):
        section.take("int", 3)  # the dimension, and the two entities
        entries = section.take("real", section.one("size"))
        section.take("size", 2 * section.one("size"))  # the pairs of nodes
        if len(entries) == 16:
            maps.append(entries)
    return maps


def _maps_2(section: GmshSection) -> list[Array]:
    """This section is text even in a binary file."""
    lines = [line.split() for line in section.body.splitlines()]
    return [np.array(words[1:], dtype=float) for words in lines if words[:1] == [b"Affine"]]
