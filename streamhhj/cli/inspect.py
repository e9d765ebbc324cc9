"""`streamhhj inspect`: what a mesh holds."""

from argparse import Namespace

from mpi4py import MPI

from streamhhj.cli.console import show
from streamhhj.errors import InputError
from streamhhj.mesh import read_mesh
from streamhhj.mesh.inspection import describe


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    if arguments.mesh.suffix.lower() != ".toml":
        domain = read_mesh(arguments.mesh, tags_file=arguments.tags_file, comm=comm)
    elif arguments.tags_file:
        raise InputError("--tags-file goes with a mesh. In a case file, give mesh.tags_file.")
    else:
        from streamhhj.case import read_case
        from streamhhj.case.build import build_domain

        domain = build_domain(read_case(arguments.mesh, comm=comm).mesh, comm)
    show(describe(domain))
