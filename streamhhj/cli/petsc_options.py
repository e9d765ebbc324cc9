"""The options after `--`, which go into PETSc's global database."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from streamhhj.errors import InputError

_NAME = re.compile(r"-[A-Za-z]\S*")


def _pairs(words: Sequence[str]) -> dict[str, str]:
    options: dict[str, str] = {}
    name = None
    for word in words:
        if _NAME.fullmatch(word) and "=" not in word:
            options[name := word[1:]] = ""
        elif name is None or word.startswith("--") or _NAME.fullmatch(word):
            raise InputError(
                f"{word!r} follows `--`, but is no PETSc option. Write those as -ksp_monitor or "
                "-ksp_max_it 100, and put the options of streamhhj before `--`."
            )
        else:
            options[name], name = word, None
    return options


@contextmanager
def petsc_options(words: Sequence[str]) -> Iterator[None]:
    """Set the options for the block, and warn of those that nothing read."""
    options = _pairs(words)
    if not options:
        yield
        return
    from petsc4py import PETSc

    from streamhhj.progress import log

    database = PETSc.Options()
    for name, value in options.items():
        database.setValue(name, value)
    logging = "log_view" in options  # PETSc looked for this one when it started, and not since
    if logging:
        PETSc.Log.begin()
    yield
    unused = [name for name in options if name != "log_view" and not database.used(name)]
    if unused:
        log.warning(
            f"PETSc did not read {', '.join('-' + name for name in unused)}. "
            "Check the spelling; -ksp_view shows the prefix of each solver."
        )
