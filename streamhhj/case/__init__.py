"""Case files: bytes -> TOML (text, overrides) -> Case (reader) -> the Python objects (build)."""

from streamhhj.case.model import Case
from streamhhj.case.reader import parse_case, read_case

__all__ = ["Case", "parse_case", "read_case"]
