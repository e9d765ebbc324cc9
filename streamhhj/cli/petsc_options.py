"""The options after `--`, which go into PETSc's global database."""

import os
import re
import stat
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from streamhhj.cli.console import world
from streamhhj.errors import InputError

_NAME = re.compile(r"-[A-Za-z]\S*")
_UNTRACKED = re.compile(r"_view|^options_")  # read at exit, or by our solver from a copy
_STDOUT = 1
_RELAY = "trap '' HUP INT TERM; cat 2>/dev/null; cat >/dev/null"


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


def _output_is_piped() -> bool:
    try:
        return stat.S_ISFIFO(os.fstat(_STDOUT).st_mode)
    except OSError:
        return False


@contextmanager
def _relayed_output() -> Iterator[None]:
    """Pass a pipe's output through a process that goes on reading when the pipe is closed.

    A monitor that cannot print ends PETSc's solve, as in `streamhhj ... -- -ksp_monitor | head`.
    With several ranks, the pipe is the launcher's business.
    """
    if world().size > 1 or not _output_is_piped():
        yield
        return
    with subprocess.Popen(["/bin/sh", "-c", _RELAY], stdin=subprocess.PIPE) as relay:
        assert relay.stdin is not None
        original = os.dup(_STDOUT)
        os.dup2(relay.stdin.fileno(), _STDOUT)
        try:
            yield
        finally:
            os.dup2(original, _STDOUT)
            os.close(original)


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
    with _relayed_output():
        yield
    unused = [
        name for name in options if not (_UNTRACKED.search(name) or database.used(names[name]))
    ]
    if unused:
        log.warning(
            f"PETSc did not read {', '.join('-' + name for name in unused)}. "
            "Check the spelling; -ksp_view shows the prefix of each solver."
        )
