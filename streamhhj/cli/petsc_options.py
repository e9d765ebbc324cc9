"""The options after `--`, which go into PETSc's global database."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from streamhhj.errors import InputError

_NAME = re.compile(r"-[A-Za-z]\S*")
_UNTRACKED = re.compile(r"_view|^options_")  # read at exit, or by our solver from a copy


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


def _name_in_database(name: str) -> str:
    """A solver's option may be short for one with a prefix. Others are for PETSc as a whole."""
    from streamhhj.solver.options import full_name

    try:
        return full_name(name)
    except InputError:
        return name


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
    if not database.hasName("options_left"):
        database.setValue("options_left", 0)  # its list at exit would follow an error message too
    names = {name: _name_in_database(name) for name in options}
    for name, value in options.items():
        database.setValue(names[name], value)
    logging = "log_view" in options  # PETSc looked for this one when it started, and not since
    if logging:
        PETSc.Log.begin()
    yield
    unused = [
        name for name in options if not (_UNTRACKED.search(name) or database.used(names[name]))
    ]
    if unused:
        log.warning(
            f"PETSc did not read {', '.join('-' + name for name in unused)}. "
            "Check the spelling; -ksp_view shows the prefix of each solver."
        )
