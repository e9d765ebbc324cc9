"""TOML as people save and type it.

What has one possible meaning is mended before `tomllib` sees it, line for line, so that an error
still names the right line. What has several is refused.
"""

import codecs
import re
import tomllib
from collections.abc import Iterator
from typing import Any

from streamhhj.errors import InputError

_MARKS = (  # the longer first: UTF-32's mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")  # what surrogateescape makes of bytes that are not UTF-8
_CURLY = "\u201c\u201d\u201e", "\u2018\u2019"

_PIECE = re.compile(
    r"""(?P<comment>\#[^\n]*)"""
    r"""|(?P<long>\"\"\"(?:\\.|[^\\])*?\"{3,5}|'''.*?'{3,5})"""
    r"""|(?P<key>(?P<quote>["']?)(?i:(?:tags[-_]?)?file)(?P=quote)[ \t]*=[ \t]*)"""
    r""""(?!"")(?P<path>(?:\\.|[^"\\\n])*)\""""
    r"""|(?P<string>"(?:\\.|[^"\\\n])*"|'[^'\n]*')"""
    rf"""|(?P<curly>[{_CURLY[0]}][^\n]*?[{_CURLY[0]}"]|[{_CURLY[1]}][^\n]*?[{_CURLY[1]}'])"""
    r"""|(?P<space>[^\S\n\t ]|[\u200b\ufeff])"""
    r"""|(?P<word>[-+\u2212\w.]+)(?P<assigned>[ \t]*=)?""",
    re.DOTALL,
)
_DECIMAL = re.compile(r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eEdD]))([eEdD][-+]?[0-9]+)?")


def parse_toml(data: bytes, source: str) -> dict[str, Any]:
    """The tables of a file's bytes. `source` is what messages call the file."""
    text = _decode(data, source)
    for line, code in _lines_without_comments(text):
        if _UNDECODED.search(code):
            raise InputError(
                f"{source}, line {line}: {_shown(code)} is not in UTF-8, and its code page cannot "
                "be told from the file. Save the file with the encoding UTF-8."
            )
    try:
        return tomllib.loads(mend(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text, source)) from error
    except (RecursionError, ValueError) as error:
        raise InputError(
            f"{source} nests its brackets too deeply, or holds a number of thousands of digits."
        ) from error


def mend(text: str) -> str:
    """Rewrite Windows paths, curly quotes, odd spaces, True, .5 and 1. as TOML wants them."""
    return _PIECE.sub(_mend_piece, text)


def _mend_piece(piece: re.Match[str]) -> str:
    if piece["comment"]:
        return ""
    if piece["space"]:
        return " "
    if piece["curly"]:
        return _quoted(piece["curly"][1:-1])
    if piece["key"]:
        return piece["key"] + _quoted(piece["path"])
    if not piece["word"]:
        return piece.group()
    if piece["assigned"]:  # a key; TOML wants quotes round one such as "Einlaß"
        parts = (part if part.isascii() else _quoted(part) for part in piece["word"].split("."))
        return ".".join(parts) + piece["assigned"]
    word = piece["word"].replace("\N{MINUS SIGN}", "-")
    if _in_header(piece):
        return ".".join(part if part.isascii() else _quoted(part) for part in word.split("."))
    if word.lower() in ("true", "false") or word.lower().lstrip("+-") in ("nan", "inf"):
        return word.lower()
    if _DECIMAL.fullmatch(word):
        return repr(float(word.lower().replace("d", "e")))
    return word


def _in_header(piece: re.Match[str]) -> bool:
    before = piece.string[max(0, piece.start() - 80) : piece.start()].rpartition("\n")[2]
    return before.lstrip().startswith("[") and "," not in before and piece["word"][0].isalpha()


def _quoted(text: str) -> str:
    r"""A TOML string in which a backslash is itself, except in \\, \" and a Unicode escape."""
    escape = r"(\\[\\\"]|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8})|[\\\"]"
    return '"' + re.sub(escape, lambda match: match[1] or "\\" + match[0], text) + '"'


def _decode(data: bytes, source: str) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 4 * data.count(0) > len(data):  # UTF-16 without its mark
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError as error:
        raise InputError(
            f"{source} is cut off, or is not text ({error.reason} in {encoding}). "
            "Give a TOML case file, saved as UTF-8."
        ) from error
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{source} is not text. Give a TOML case file, which names the mesh.")
    return re.sub(r"\r+\n|\r", "\n", text)


def _lines_without_comments(text: str) -> Iterator[tuple[int, str]]:
    code = _PIECE.sub(lambda piece: "" if piece["comment"] else piece.group(), text)
    return enumerate(code.split("\n"), start=1)


def _shown(line: str) -> str:
    line = _UNDECODED.sub("?", line).strip()
    return repr(line if len(line) <= 80 else line[:77] + "...")


def _explain(message: str, text: str, source: str) -> str:
    """Turn tomllib's message into one that shows the line and says what to do."""
    cause, _, place = message.rpartition(" (at ")
    found = re.match(r"line (\d+)", place)
    lines = dict(_lines_without_comments(text.rstrip()))
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number].strip()
    value = line.partition("=")[2].strip()
    if "twice" in cause or "overwrite" in cause or "Duplicate" in cause:
        remedy = "Give each key and each [table] once."
    elif re.fullmatch(r"[-+]?[\d.]*\d,\d\S*", value):
        remedy = "Decimals take a point, as in 0.5, and lists square brackets, as in [0, 5]."
    elif line.startswith("[") and not value:
        remedy = 'A table starts as [fluid], or as [boundaries."a name with spaces"].'
    elif line.startswith((";", "//", "%", "!")):
        remedy = "A comment starts with #."
    elif not value:
        remedy = "A case file is TOML: [tables] of lines key = value."
    else:
        remedy = 'Words, paths and formulas go in quotes, as in "2*x", and lists in [ ].'
    return f"{source}, line {number}: cannot read {_shown(line)} ({cause}). {remedy}"
