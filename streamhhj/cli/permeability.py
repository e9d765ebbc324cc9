"""`streamhhj permeability`: from a mesh, an image or a case file to the tensor."""

import time
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from streamhhj.case import read_case
from streamhhj.case.build import build_domain, build_image, conditions, regions, solver
from streamhhj.case.model import ImageSource
from streamhhj.cli.console import ProgressBar, duration, table
from streamhhj.errors import InputError
from streamhhj.mesh import Domain, read_mesh, refinement
from streamhhj.mesh.formats.images import is_image
from streamhhj.mesh.image import Image, NoOpenPoreError
from streamhhj.mesh.reading import translations_in
from streamhhj.output import check_writable
from streamhhj.output.lock import locked
from streamhhj.output.names import printable
from streamhhj.parallel import on_root
from streamhhj.porous import permeability
from streamhhj.problem.conditions import Slip, Wall
from streamhhj.progress import log

_OF_IMAGES = ("spacing", "fluid", "shape", "dtype")


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    start, path = time.perf_counter(), arguments.file
    is_case = path.suffix.lower() == ".toml"
    directory = arguments.output or (path.parent if is_case else Path()) / "results"
    with locked(comm, directory):
        check_writable(comm, directory)
        log.info("Preparing the mesh")
        sample, settings = _from_case(arguments, comm) if is_case else _from_file(arguments, comm)
        if arguments.degree is not None:
            settings["degree"] = arguments.degree
        if arguments.solver is not None:
            settings["solver"] = arguments.solver
        result = permeability(sample, sealed=arguments.sealed, progress=_Bar().show, **settings)
        log.info("Writing the results")
        written = result.write(directory)
        log.info(_report(result.summary(), time.perf_counter() - start, directory, written))


def _from_file(arguments: Namespace, comm: MPI.Comm) -> tuple[Domain | Image, dict[str, Any]]:
    """The sample in an image or a mesh file, and no further arguments of `permeability`."""
    path, sealed, refine = arguments.file, arguments.sealed, arguments.refine or 0
    if arguments.shape is not None or on_root(comm, lambda: is_image(path)):
        given = {key: getattr(arguments, key) for key in _OF_IMAGES}
        given = {key: value for key, value in given.items() if value is not None}
        return _meshed(Image(path, **given, comm=comm), not sealed, refine), {}
    _refuse_image_options(arguments, "is read as a mesh")
    has_periods = (
        not sealed and on_root(comm, path.is_file) and len(translations_in(path, comm)) > 0
    )
    return read_mesh(path, periodic=has_periods or None, refine=refine, comm=comm), {}


def _from_case(arguments: Namespace, comm: MPI.Comm) -> tuple[Domain | Image, dict[str, Any]]:
    """The sample in a case file, and the arguments of `permeability` that it gives."""
    _refuse_image_options(arguments, "is a case file, which has mesh.image for that")
    case = read_case(arguments.file, comm=comm, viscosity=1.0)
    source, refine = case.mesh, arguments.refine or 0
    sample: Domain | Image
    if isinstance(source.origin, ImageSource):
        image = build_image(source.origin, source.scale, comm)
        periodic = not arguments.sealed and (source.periodic or True)
        sample = _meshed(image, periodic, source.refine + refine)
    else:
        sample = refinement.refined(build_domain(source, comm, case.method), refine)
    settings = {"degree": case.method.degree, "solver": solver(case.method)}
    if isinstance(sample, Image):
        return sample, settings

    case.check_dimension(sample.mesh.topology.dim)
    boundaries = conditions(case, sample)
    if not all(isinstance(each, Wall | Slip) for each in boundaries.values()) or arguments.sealed:
        if boundaries:
            log.warning("The case's [boundaries] are not used: all of the solid is a wall.")
        boundaries = {}
    settings |= {
        "boundaries": boundaries,
        "regions": regions(case, sample),
        "drag": case.fluid.drag,
    }
    if isinstance(case.fluid.viscosity, float):
        return sample, settings | {"viscosity": case.fluid.viscosity}
    raise InputError("A permeability is that of a uniform fluid. Make fluid.viscosity a number.")


def _meshed(image: Image, periodic: Any, refine: int) -> Domain | Image:
    """The image's mesh; or if it has none, the image."""
    try:
        return image.domain(periodic, refine)
    except NoOpenPoreError:
        return image


def _refuse_image_options(arguments: Namespace, reason: str) -> None:
    for key in _OF_IMAGES:
        if getattr(arguments, key) is not None:
            raise InputError(f"--{key} goes with an image, but {arguments.file} {reason}.")


class _Bar:
    """A progress bar over the directions, which begins when their number is known."""

    def __init__(self) -> None:
        self._bar: ProgressBar | None = None

    def show(self, done: int, count: int, text: str) -> None:
        self._bar = self._bar or ProgressBar(done, count)
        self._bar.update(done, text)


def _report(
    summary: Mapping[str, Any], seconds: float, directory: Path, files: Sequence[str]
) -> str:
    axes = "xyz"[: summary["dim"]]
    facts = {"sample": f"{summary['dim']}D, {summary['sides']}, porosity {summary['porosity']:.6g}"}
    if "shown" in summary:
        steps = ", ".join(f"{count} along {axis}" for axis, count in summary["iterations"].items())
        facts |= {
            "problem": f"{summary['cells']:,} cells, degree {summary['degree']}, "
            f"{summary['unknowns']:,} unknowns; iterations: {steps}",
            "accuracy": f"the error of grad u is estimated at {100 * summary['error_estimate']:.2g}"
            " %; that of the tensor is smaller",
        }
    facts["time"] = f"{duration(seconds)}, {summary['peak_memory_mb']:,.0f} MB"
    tensor = [
        [axis, *(f"{entry:.6g}" for entry in row)]
        for axis, row in zip(axes, summary["permeability"], strict=True)
    ]
    principal = [
        [f"{value:.6g}", *(f"{round(x, 4) + 0.0:.4f}" for x in vector)]
        for value, vector in zip(
            summary["principal_values"], summary["principal_axes"], strict=True
        )
    ]
    shown = f" They show the flow along {summary['shown']}." if "shown" in summary else ""
    parts = [
        "\n".join(f"{name:<10}{text}" for name, text in facts.items()),
        table([["permeability", *axes], *tensor]),
        table([["principal value", *(f"axis, {axis}" for axis in axes)], *principal]),
        f"Results are in {printable(str(directory))}: {', '.join(files)}.{shown}",
    ]
    return "\n" + "\n\n".join(parts)
