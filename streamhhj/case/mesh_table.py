"""The table [mesh] of a case file."""

import os
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from streamhhj.case.keys import KEYS
from streamhhj.case.model import Box, ImageSource, MeshSource
from streamhhj.case.table import Entry, Table, suggestion
from streamhhj.errors import InputError
from streamhhj.output.names import printable


def mesh_source(table: Table, folders: Mapping[str, list[Path]]) -> MeshSource:
    """`folders` are those in which the path under each key is looked for."""
    if sum(key in table for key in ("file", "box", "image")) != 1:
        raise InputError(
            'Give exactly one of mesh.file and mesh.box, or mesh.image: file = "channel.msh", '
            "or box = { size = [1, 1], cells = [32, 32] }."
        )
    if "file" not in table and "tags_file" in table:
        raise InputError("mesh.tags_file goes with mesh.file. A box names its own sides.")
    origin: Path | Box | ImageSource
    if "file" in table:
        origin = _path(table["file"], folders["file"])
    elif "box" in table:
        origin = _box(Table(table["box"], "mesh.box", KEYS))
    else:
        origin = _image(table["image"], folders["image"])
    return MeshSource(
        origin=origin,
        tags_file=_path(table["tags_file"], folders["tags_file"]) if "tags_file" in table else None,
        scale=table.get("scale", 1).positive(),
        refine=table.get("refine", 0).whole(0),
        periodic=_periodic(table["periodic"]) if "periodic" in table else None,
    )


def _path(entry: Entry, folders: list[Path]) -> Path:
    """The file that is meant, whichever system the path was typed on."""
    text = entry.text()
    forward = text.replace("\\", "/")
    spellings = [text, forward, *(unicodedata.normalize(form, forward) for form in ("NFC", "NFD"))]
    for folder in folders:
        for spelling in spellings:
            if os.path.exists(path := folder / os.path.expanduser(spelling)):
                return path
    path = folders[0] / forward
    try:
        guess = suggestion(path.name, os.listdir(path.parent))
    except (OSError, ValueError):
        guess = ""
    raise InputError(
        f"{entry.key}: the file {printable(str(path))} does not exist. {guess}"
        "A relative path starts at the case file's folder."
    )


def _box(table: Table) -> Box:
    cells = tuple(entry.whole(1) for entry in table["cells"].components())
    size = tuple(entry.positive() for entry in table.get("size", [1] * len(cells)).components())
    if len(size) != len(cells):
        raise InputError(
            f"mesh.box.size has {len(size)} components and mesh.box.cells has {len(cells)}. "
            "Give both 2, or both 3."
        )
    return Box(size, cells, table.get("perturb", 0).number())


def _image(entry: Entry, folders: list[Path]) -> ImageSource:
    if isinstance(entry.value, str):
        entry = Entry(entry.key, {"file": entry.value}, entry.scope)
    table = Table(entry, "mesh.image", KEYS)

    def value(each: Entry) -> float | str:
        if isinstance(each.value, str) and ":" in each.value:
            return each.value
        return float(each.value) if isinstance(each.value, bool) else each.number()

    return ImageSource(
        file=_path(table["file"], folders),
        spacing=tuple(each.positive() for each in table.get("spacing", 1).items()),
        fluid=tuple(map(value, table["fluid"].items())) if "fluid" in table else None,
        shape=tuple(n.whole(1) for n in table["shape"].components()) if "shape" in table else None,
        dtype=table["dtype"].text() if "dtype" in table else None,
    )


def _periodic(entry: Entry) -> Any:
    """True, the axes' names, or translations; None if nothing is periodic."""
    items = entry.items()
    if all(isinstance(item.value, list) for item in items):
        return tuple(item.point().components for item in items) or None
    names = tuple(str(item.value).strip().lower() for item in items)
    if set(names) <= {"x", "y", "z"}:
        return names
    if isinstance(entry.value, list) or names[0] not in ("true", "false"):
        entry.refuse('axes such as ["x", "y"], translations such as [[1, 0]], or true')
    return entry.flag() or None
