"""A folder with a file for each part of the boundary, such as SimVascular's mesh-surfaces."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from streamhhj.errors import InputError
from streamhhj.mesh.formats import pieces, vtk_xml
from streamhhj.mesh.formats.contents import SIMPLICES, Contents, Name


def read(folder: Path, facet_dim: int) -> Contents:
    """Read each .vtp or .vtu file as a group of facets that has the file's name.

    The files keep their own tags, such as ModelFaceID, if all have some and no two share one.
    Otherwise they are numbered from 1, in the order of their names.
    """
    endings = (".vtp", ".vtu")
    files = sorted(f for f in folder.iterdir() if f.suffix.lower() in endings and f.name[0] != ".")
    if not files:
        raise InputError("This is a folder with no .vtp or .vtu files. Give the file of tags.")
    surfaces = [_facets(file, facet_dim) for file in files]
    own = [_own_tags(surface) for surface in surfaces]
    keep_tags = all(own) and sum(map(len, own)) == len(set().union(*own))

    named = []
    for number, (file, surface, tags) in enumerate(zip(files, surfaces, own, strict=True), start=1):
        blocks = surface.blocks
        if not keep_tags:
            tags = {number}
            blocks = [replace(block, tags=np.full(len(block.nodes), number)) for block in blocks]
        names = [Name(file.stem, facet_dim, tag) for tag in sorted(tags)]
        named.append(Contents(surface.points, blocks, names))
    return pieces.join(named, facet_dim + 1)


def _facets(file: Path, facet_dim: int) -> Contents:
    try:
        contents = vtk_xml.read(file, facet_dim=facet_dim)
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from error
    shapes = {block.shape for block in contents.blocks} - set(SIMPLICES[:facet_dim])
    if shapes != {SIMPLICES[facet_dim]}:
        raise InputError(
            f"{file.name} is not a part of the boundary, made of {SIMPLICES[facet_dim]}s. Give a "
            "folder that holds such parts only, as mesh-surfaces does."
        )
    return replace(contents, blocks=[block for block in contents.blocks if block.shape in shapes])


def _own_tags(surface: Contents) -> set[int]:
    tags = [block.tags for block in surface.blocks if block.tags is not None]
    return set(np.unique(np.concatenate(tags)).tolist()) if tags else set()
