"""The commands and their options."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from streamhhj import __version__
from streamhhj.cli import console
from streamhhj.errors import InputError

_EPILOGUE = """\
Every command also runs under `mpirun -n N`. Options for PETSc follow `--`.
Exit status: 0 done; 2 the input is wrong; 3 the solver did not converge; 1 any other failure."""


class _Parser(argparse.ArgumentParser):
    """Prints on rank 0 only, and leaves errors to the one place that reports them."""

    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(**options, allow_abbrev=False, formatter_class=formatter, epilog=_EPILOGUE)

    def print_help(self, file: Any = None) -> None:
        console.show(self.format_help().rstrip())

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def parse(words: Sequence[str]) -> argparse.Namespace | None:
    """The arguments, or None if they asked only for help or the version, which is now printed."""
    parser = _parser()
    try:
        arguments, unknown = parser.parse_known_args(
            words, argparse.Namespace(quiet=False, debug=False)
        )
    except SystemExit:
        return None
    if unknown:
        for_petsc = any(word[:1] == "-" and word[1:2].isalpha() and "_" in word for word in unknown)
        hint = ". Options for PETSc follow `--`" if for_petsc else ""
        prog = f"streamhhj {arguments.command or ''}".strip()
        raise InputError(f"unknown arguments: {' '.join(unknown)}{hint}. See `{prog} --help`.")
    if arguments.version:
        console.show(f"streamhhj {__version__}")
        return None
    if arguments.command is None:
        parser.error("name a command; `streamhhj demo` solves a first flow")
    return arguments


def _parser() -> _Parser:
    parser = _Parser(
        prog="streamhhj",
        description="Incompressible flow with an exactly divergence-free velocity.",
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=f"{name}: {summary}.")

    demo = command("demo", "solve a case that comes with the package")
    demo.add_argument("name", nargs="?", metavar="NAME", help="which one; see --list")
    instead = demo.add_mutually_exclusive_group()
    instead.add_argument("--list", action="store_true", help="name the demos")
    instead.add_argument(
        "--copy", type=Path, metavar="DIR", help="copy the case file and its mesh; solve nothing"
    )
    _add_run_options(demo, "results/")

    solve = command("solve", "solve the flow that a case file describes")
    solve.add_argument("case", type=Path, metavar="CASE.toml")
    _add_run_options(solve, "results/ beside the case file")

    _add_permeability_options(command("permeability", "the permeability tensor of a sample"))
    _add_convergence_options(command("convergence", "errors and rates for the paper's example"))

    inspect = command("inspect", "describe a mesh and its boundary tags")
    inspect.add_argument("mesh", type=Path, metavar="MESH", help="a mesh, or a case file (.toml)")
    inspect.add_argument("--tags-file", type=Path, metavar="FILE", help="as mesh.tags_file")

    command("doctor", "check the installation")

    for each in (parser, *commands.choices.values()):
        flag: dict[str, Any] = {"action": "store_true", "default": argparse.SUPPRESS}
        each.add_argument("-q", "--quiet", **flag, help="show no progress and no closing report")
        each.add_argument("--debug", **flag, help="show the traceback of an error")
    return parser


def _add_run_options(parser: argparse.ArgumentParser, folder: str) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="DIR", help=f"for the results (default: {folder})")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key of the case file, as in --set method.degree=4; may be repeated",
    )
    add(
        "--restart",
        nargs="?",
        const=True,
        type=Path,
        metavar="FILE",
        help="go on in time from a checkpoint (default: DIR/checkpoint.bin)",
    )


def _add_permeability_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a mesh, an image, or a case file (.toml)")
    add("-o", "--output", type=Path, metavar="DIR", help="for the results (default: results/)")
    positive = _number(float, lambda value: 0 < value < math.inf, "a positive number")
    add("--spacing", nargs="+", type=positive, metavar="H", help="a voxel's size, or along x y z")
    add("--fluid", nargs="+", metavar="VALUE", help="the pores' values, or a range such as 0:120")
    add(
        "--shape",
        nargs="+",
        action=_Shape,
        metavar="N",
        help="of raw bytes: the voxels along z, y and x, of which x changes fastest",
    )
    add("--dtype", metavar="TYPE", help="of raw bytes, as NumPy names it (default: uint8)")
    add("--degree", type=int, metavar="K", help="of the stream function (default: 3)")
    count = _number(int, lambda n: n >= 0, "a whole number, 0 or more")
    add("--refine", type=count, metavar="N", help="halve every edge N times")
    add("--solver", type=str.lower, choices=("auto", "direct", "iterative"), help="(default: auto)")
    add(
        "--sealed",
        action="store_true",
        help="pressures on two opposite sides and walls on the others, in place of periodic sides",
    )


class _Shape(argparse.Action):
    """Takes 64 64 32, 64,64,32 or 64x64x32."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        words = re.split(r"[\s,x]+", " ".join(values).strip(" ,()[]"))
        if not all(re.fullmatch(r"[0-9]{1,9}", word) for word in words):
            parser.error(f"--shape must be whole numbers, not {' '.join(values)!r}")
        namespace.shape = [int(word) for word in words]


def _add_convergence_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "required": True}
    add("--dim", type=int, choices=(2, 3), required=True, help="the unit square, or the unit cube")
    add("--degree", **several, type=int, metavar="K", help="degrees of the stream function")
    count = _number(int, lambda n: n >= 1, "a whole number of at least 1")
    add("--n", **several, type=count, metavar="N", help="cells a side")
    positive = _number(float, lambda value: 0 < value < math.inf, "a positive number")
    add("--viscosity", type=positive, default=1e-6, metavar="NU", help="(default: 1e-6)")
    add(
        "--formulation",
        type=str.lower,
        choices=("hybrid", "mixed", "hhj", "mcs"),
        default="hybrid",
        help="hybrid is the fast one and the default; the others are references",
    )
    add(
        "--solver",
        type=str.lower,
        choices=("auto", "direct", "iterative"),
        default="auto",
        help="iterative serves hybrid, and mixed by the block preconditioner (default: auto)",
    )
    fraction = _number(float, lambda value: 0 < value < 1, "a number between 0 and 1")
    add("--tolerance", type=fraction, metavar="TOL", help="(default: 1e-8; from degree 5, 1e-12)")
    add(
        "--perturb",
        type=_number(float, lambda value: 0 <= value < 0.5, "a number from 0 to below 0.5"),
        default=0.0,
        metavar="A",
        help="move interior vertices at random by up to A/N, the same way in each run",
    )
    add(
        "--paper-quadrature",
        action="store_true",
        help="integrate the errors with the paper's degree-5 rule; in 3D, compare with its Table 2",
    )
    add("--json", type=Path, metavar="FILE", help="write one object a run")
    add("--plot", type=Path, metavar="FILE", help="draw the errors against N")


def _number(kind: type, allowed: Callable[[float], bool], wanted: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if allowed(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return convert
