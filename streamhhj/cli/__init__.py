"""The `streamhhj` command. docs/command-line.md describes it.

Nothing here may import a numerical library before `runtime.prepare` has run.
"""

import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from streamhhj import runtime
from streamhhj.cli import console, failure
from streamhhj.cli.arguments import parse
from streamhhj.cli.petsc_options import petsc_options
from streamhhj.errors import InputError

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command on every rank, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    split = words.index("--") if "--" in words else len(words)
    own, for_petsc = words[:split], words[split + 1 :]

    def command() -> int:
        arguments = parse(own)
        if arguments is None:
            return 0
        with console.showing_progress(quiet=arguments.quiet or arguments.command == "doctor"):
            if arguments.command == "doctor":
                with suppress(InputError):  # the doctor reports it, among the other checks
                    runtime.prepare()
                return import_module("streamhhj.cli.doctor").run(console.world())
            runtime.prepare()
            with petsc_options(for_petsc):
                _dispatch(arguments)
        return 0

    return failure.guarded(command, debug="--debug" in own)


def _dispatch(arguments: Namespace) -> None:
    module = import_module(f"streamhhj.cli.{arguments.command}")
    module.run(arguments, console.world())
