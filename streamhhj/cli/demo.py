"""`streamhhj demo`: the cases that come with the package."""

import shlex
from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from streamhhj import demos
from streamhhj.case.table import Entry, Scope
from streamhhj.cli.console import show
from streamhhj.parallel import on_root
from streamhhj.progress import log


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    if arguments.list:
        width = max(map(len, demos.DEMOS))
        for name, summary in demos.DEMOS.items():
            show(f"{name:<{width}}  {summary}{' (default)' * (name == demos.DEFAULT)}")
        return
    name = Entry("the demo", arguments.name or demos.DEFAULT, Scope()).choice(list(demos.DEMOS))
    if arguments.copy:
        path = on_root(comm, lambda: demos.copy(name, arguments.copy))
        show(f"Copied the demo {name}. Solve it with: streamhhj solve {shlex.quote(str(path))}")
        return

    from streamhhj.cli.solve import solve

    log.info(f"Demo {name}: {demos.DEMOS[name]}")
    solve(demos.case_path(name), arguments.output or Path("results"), arguments, comm)
    log.info(f"To make it your own: streamhhj demo {name} --copy DIR. For others: --list.")
