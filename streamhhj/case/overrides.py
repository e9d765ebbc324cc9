"""`--set KEY=VALUE`: changes to the tables of a case file, made before they are checked."""

import re
import tomllib
from typing import Any

from streamhhj.case.table import keyword
from streamhhj.case.text import mend
from streamhhj.errors import InputError
from streamhhj.output.names import printable

_PART = r"""\s*("[^"]*"|'[^']*'|[^.="']+?)\s*"""
_SETTING = re.compile(rf"(?P<key>{_PART}(?:\.{_PART})*)=(?P<value>.*)", re.DOTALL)
_NAMED_BY_USER = ("parameters", "boundaries", "probes", "sections", "lines")
_ALTERNATIVES: dict[tuple[str, ...], tuple[str, ...]] = {
    ("mesh", "file"): ("box", "tagsfile"),
    ("mesh", "box"): ("file", "tagsfile"),
}


def apply_override(document: dict[str, Any], setting: str) -> tuple[str, ...]:
    """Set one key, making the tables on the way. Returns the key, with keywords in lower case."""
    match, shown = _SETTING.fullmatch(setting), printable(setting)
    if match is None or not match["value"].strip():
        raise InputError(f"--set {shown}: write KEY=VALUE, as in --set method.degree=4.")
    parts = [part.strip("\"'") for part in re.findall(rf"{_PART}(?:\.|$)", match["key"])]
    table, path = document, tuple[str, ...]()
    for depth, part in enumerate(parts, start=1):
        is_name = depth == 2 and path[0] in _NAMED_BY_USER
        path += (part if is_name else keyword(part),)
        key = part if is_name else next((k for k in table if keyword(k) == path[-1]), part)
        replaced = _ALTERNATIVES.get(path, ()) if key not in table else ()
        for other in [k for k in table if keyword(k) in replaced]:
            del table[other]
        if depth == len(parts):
            table[key] = _value(match["value"].strip(), is_path=path[-1].endswith("file"))
        elif not isinstance(table := table.setdefault(key, {}), dict):
            whole = printable(".".join(parts[:depth]))
            raise InputError(f"--set {shown}: {whole} is not a table. Set {whole} as a whole.")
    return path


def _value(text: str, is_path: bool = False) -> Any:
    """A TOML value, or else the text itself: the shell has usually eaten its quotes."""
    if is_path:
        return text.strip("\"'")
    value = _as_toml(text)
    if value is None and text.startswith("[") and text.endswith("]"):
        return [item if (v := _as_toml(item)) is None else v for item in _items(text[1:-1])]
    return text if value is None else value


def _as_toml(text: str) -> Any:
    try:
        return tomllib.loads(mend(f"value = {text}"))["value"]
    except (ValueError, RecursionError):
        return None


def _items(text: str) -> list[str]:
    """Split at the commas outside round brackets."""
    items, depth, start = [], 0, 0
    for position, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if character == "," and depth == 0:
            items.append(text[start:position].strip())
            start = position + 1
    return [*items, text[start:].strip()]
