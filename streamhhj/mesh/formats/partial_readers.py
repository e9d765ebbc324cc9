"""What meshio would drop from a file in silence, found by the file's keywords."""

import re
from pathlib import Path

from streamhhj.errors import InputError
from streamhhj.mesh.formats import text
from streamhhj.progress import log

CONVERT = "Convert it to Gmsh (.msh), MED, VTU or XDMF in the program that wrote it."

_ABAQUS_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
_ABAQUS_KEYWORD = re.compile(rb"^\*([A-Z][A-Z ]*)(.*)\n(?:\*\*.*\n|\s*\n)*(?=(.?))", re.MULTILINE)
_DEEPEST_INCLUDE = 8


def check(path: Path, file_format: str) -> None:
    """Refuse a file of which meshio would read a part, or warn if the mesh may yet be whole."""
    if file_format == "abaqus":
        _abaqus(path, depth=0)
    elif file_format == "nastran":
        if re.search(rb"^(INCLUDE|BEGIN +SUPER|CORD[12][RCS])", _upper_lines(path), re.MULTILINE):
            log.warning(
                "Nastran's includes, superelements and coordinate systems are not read. If this "
                f"mesh relies on them: {CONVERT}"
            )
    elif file_format == "tecplot":
        if len(re.findall(rb"^\s*ZONE\b", _upper_lines(path), re.MULTILINE)) > 1:
            raise _refusal("Tecplot", "several zones")
    elif file_format == "exodus":
        log.warning(f"The side sets of an Exodus file are not read. For tags: {CONVERT}")


def abaqus_element_sets(path: Path) -> list[str | None]:
    """The set, if any, that each *ELEMENT line puts its block in. meshio may mix these up."""
    data = b"\n".join(text.load(path).splitlines())
    sets = []
    for options in re.findall(rb"^\*ELEMENT\s*,(.*)", data, re.MULTILINE | re.IGNORECASE):
        match = re.search(rb"ELSET\s*=([^,]*)", options, re.IGNORECASE)
        sets.append(text.name(match[1].strip()) if match else None)
    return sets


def _abaqus(path: Path, depth: int) -> None:
    found = _ABAQUS_KEYWORD.findall(_upper_lines(path))  # keyword, options, next character
    keywords = [keyword.strip().decode() for keyword, _, _ in found]
    with_data = {keyword.strip().decode() for keyword, _, after in found if after not in b"*"}
    is_moved = "INSTANCE" in with_data
    if keywords.count("INSTANCE") > 1 or keywords.count("PART") > 1 or is_moved:
        raise _refusal("Abaqus", "an assembly of several parts, or of one that is moved")
    if keywords.count("NODE") > 1:
        raise _refusal("Abaqus", "several *NODE sections")
    if generators := sorted(_ABAQUS_GENERATORS.intersection(with_data)):
        raise _refusal("Abaqus", f"the keyword *{generators[0]}")
    if "SURFACE" in keywords:
        log.warning(f"Abaqus's *SURFACE definitions are not read. For these tags: {CONVERT}")
    for name in re.findall(rb"(?im)^\*INCLUDE.*=\s*(.*?)\s*$", text.load(path)):
        if depth == _DEEPEST_INCLUDE:
            raise _refusal("Abaqus", "includes that lead in a circle")
        _abaqus(text.beside(path, text.name(name)), depth + 1)


def _upper_lines(path: Path) -> bytes:
    return b"\n".join(text.load(path).upper().splitlines()) + b"\n"


def _refusal(program: str, trait: str) -> InputError:
    return InputError(f"This {program} file has {trait}, which meshio cannot read. {CONVERT}")
