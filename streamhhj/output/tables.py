"""CSV text, as RFC 4180 has it but for ending lines with a line feed alone."""

from collections.abc import Iterable, Mapping

import numpy as np

from streamhhj.output.sampling import Array


def of_rows(rows: Iterable[Iterable[str]]) -> bytes:
    lines = (",".join(map(_quoted, row)) + "\n" for row in rows)
    return "".join(lines).encode(errors="backslashreplace")


def of_columns(columns: Mapping[str, Array]) -> bytes:
    """With numbers that read back exactly."""
    numbers = np.column_stack(list(columns.values())).tolist()
    return of_rows([columns, *(map(repr, row) for row in numbers)])


def _quoted(text: str) -> str:
    """Python's own writer leaves a carriage return bare unless it ends its lines with one."""
    if text.isprintable() and "," not in text and '"' not in text:
        return text
    return '"' + text.replace('"', '""') + '"'
