"""The permeability of a sample: the tensor K for which the mean velocity is K f / mu."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamhhj import __version__
from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.forest import Forest
from streamhhj.discretisation.percolation import NEGLIGIBLE, open_directions
from streamhhj.equations.problems import Stokes
from streamhhj.errors import InputError
from streamhhj.flow import Flow
from streamhhj.mesh import Domain, as_domain
from streamhhj.mesh.image import Image, NoOpenPoreError
from streamhhj.mesh.partners import OF_MESH
from streamhhj.output.results import write_results, write_summary
from streamhhj.parallel import total
from streamhhj.problem.conditions import BoundaryCondition, Pressure, Slip, Wall
from streamhhj.problem.regions import Region
from streamhhj.problem.settings import Solver, checked_degree, positive
from streamhhj.progress import log, peak_memory_mb

type Progress = Callable[[int, int, str], None]  # the directions done, all of them, and a text

ROUGH = 0.2  # an error estimate above this draws a warning


@dataclass(frozen=True)
class Permeability:
    """What `permeability` found. Its methods are collective.

    Attributes:
        tensor: (dim, dim). Column j is mu times the mean velocity for a unit force along axis j.
        porosity: The fluid's share of the whole volume, closed pores included.
        flows: For each axis, that flow; None if nothing percolates along it.
        blocked: For the name of each such axis, the reason.
        sealed: Whether the sides were sealed, and not periodic.
    """

    tensor: Array
    porosity: float
    flows: tuple[Flow | None, ...]
    blocked: Mapping[str, str]
    sealed: bool
    _comm: Any = dataclasses.field(repr=False)

    @property
    def principal_values(self) -> Array:
        """The eigenvalues of the tensor's symmetric part, the largest first."""
        return self._principal()[0]

    @property
    def principal_axes(self) -> Array:
        """Their unit vectors, as rows."""
        return self._principal()[1]

    @property
    def error_estimate(self) -> float:
        """The largest of the flows' estimates. The tensor's relative error is smaller."""
        return max((flow.error_estimate for flow in self.flows if flow is not None), default=0.0)

    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        dim = len(self.tensor)
        flows = {a: flow for a, flow in zip("xyz", self.flows, strict=False) if flow is not None}
        summary = {
            "format": 1,
            "version": __version__,
            "dim": dim,
            "ranks": self._comm.size,
            "sides": "sealed" if self.sealed else "periodic",
            "porosity": self.porosity,
            "permeability": self.tensor.tolist(),
            "principal_values": self.principal_values.tolist(),
            "principal_axes": self.principal_axes.tolist(),
            "error_estimate": self.error_estimate,
            "blocked": dict(self.blocked),
            "iterations": {
                axis: flow.fields.state.report.iterations for axis, flow in flows.items()
            },
        }
        if (shown := self._shown()) is not None:
            model = flows["xyz"[shown]].fields.model
            sizes = model.cells.global_count, model.basis.degree, model.space.unknowns
            summary |= dict(zip(("cells", "degree", "unknowns"), sizes, strict=True))
            summary["shown"] = "xyz"[shown]
        return summary | {"peak_memory_mb": peak_memory_mb(self._comm)}

    def write(self, directory: str | os.PathLike[str]) -> list[str]:
        """Write `summary.json`, and the most permeable axis's flow. Returns the files' names."""
        shown = self._shown()
        flow = None if shown is None else self.flows[shown]
        if flow is None:
            return write_summary(directory, self._comm, self.summary())
        return write_results(directory, flow, self.summary)

    def _shown(self) -> int | None:
        """The first axis that is, but for round-off, the most permeable."""
        diagonal = np.diag(self.tensor)
        return int(np.argmax(diagonal >= (1 - 1e-6) * diagonal.max())) if diagonal.any() else None

    def _principal(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self.tensor + self.tensor.T)
        values, axes = values[::-1] / 2, vectors.T[::-1]
        signs = np.sign(axes[range(len(axes)), abs(axes).argmax(axis=1)])
        return np.where(abs(values) > 1e-12 * values[0], values, 0.0), signs[:, None] * axes + 0.0


def permeability(
    sample: Any,
    *,
    degree: int = 3,
    sealed: bool = False,
    solver: Solver | str = "auto",
    viscosity: float = 1.0,
    drag: Any = None,
    regions: Mapping[Any, Region] | None = None,
    boundaries: Mapping[Any, BoundaryCondition] | None = None,
    progress: Progress | None = None,
) -> Permeability:
    """Solve Stokes flow through a sample along each axis. Collective.

    Args:
        sample: An `Image`, or a domain. Unless it has periods already, it repeats along all axes.
        sealed: Whether to put pressures on two opposite sides and walls on the others instead.
        degree, solver, drag, regions: As for `Stokes`.
        viscosity: It matters only beside a `drag`, which stands for pores that are not meshed.
        boundaries: `Wall` and `Slip` conditions of a periodic sample. By default all is a wall.
        progress: Called before each solve and after the last, with the solves done, their number,
            and a text.
    """
    checked_degree(degree)
    _check_only_walls(regions or {}, boundaries or {}, sealed)
    if isinstance(sample, Image):
        try:
            sample = sample.domain(periodic=not sealed)
        except NoOpenPoreError:
            return _impermeable(sample, sealed)
    domain = _enclosed(as_domain(sample), sealed)
    problem = Stokes(
        domain,
        viscosity=positive("viscosity", viscosity),
        degree=degree,
        solver=solver,
        drag=drag,
        regions=regions,
        boundaries=boundaries,
    )
    cells, enclosure = problem.setup.cells, domain.enclosure
    assert enclosure is not None
    forest = Forest(cells, np.zeros(cells.facet_halo.size, dtype=bool))
    sides = _Sealed(problem, forest) if sealed else _Periodic(problem, forest)
    axes = [axis for axis in range(cells.dim) if "xyz"[axis] not in sides.blocked]

    tensor = np.zeros((cells.dim, cells.dim))
    flows: list[Flow | None] = [None] * cells.dim
    for done, axis in enumerate(axes):
        if progress is not None:
            progress(done, len(axes), f"flow along {'xyz'[axis]}")
        sides.drive_along(axis)
        flows[axis] = flow = problem.solve(warn=False)
        tensor[:, axis] = viscosity * sides.projector @ flow.mean_velocity + 0.0
    if progress is not None and axes:
        progress(len(axes), len(axes), "done")

    fluid = float(total(cells.comm, cells.volumes.sum())) + enclosure.closed_volume
    porosity = fluid / enclosure.volume
    result = Permeability(tensor, porosity, tuple(flows), sides.blocked, sealed, cells.comm)
    _warn(result)
    return result


class _Periodic:
    """A unit force drives each flow, so all have one operator and one preconditioner.

    Attributes:
        projector: On the directions in which the fluid percolates.
        blocked: As in `Permeability`.
    """

    def __init__(self, problem: Stokes, forest: Forest) -> None:
        self._problem, directions = problem, open_directions(forest)
        self.projector = (directions.T @ directions).round(14)
        self.blocked = {}
        for axis in np.flatnonzero(np.diag(self.projector) < NEGLIGIBLE**2):
            name, repeats = "xyz"[axis], forest.cells.translations[:, axis].any()
            self.blocked[name] = (
                _no_path(name) if repeats else f"the mesh is not periodic in {name}"
            )

    def drive_along(self, axis: int) -> None:
        self._problem.force = np.eye(len(self.projector))[axis]


class _Sealed:
    """The same for a pressure that falls at a unit rate from one side to the opposite one."""

    def __init__(self, problem: Stokes, forest: Forest) -> None:
        cells, enclosure = forest.cells, problem.domain.enclosure
        assert enclosure is not None
        self._problem, self._ends = problem, np.array([enclosure.low, enclosure.high]).T
        self.projector, self.blocked = np.eye(cells.dim), {}
        for axis, name in enumerate("xyz"[: cells.dim]):
            reached = [forest.by_component(self._at_side(cells, axis, end)) for end in (0, 1)]
            if not np.all(reached, axis=0).any():
                self.blocked[name] = _no_path(name)

    def drive_along(self, axis: int) -> None:
        self._problem.boundaries = {
            "high pressure": Pressure(np.ptp(self._ends[axis]), where=self._side(axis, 0)),
            "low pressure": Pressure(0.0, where=self._side(axis, 1)),
            "sealed": Wall(rest=True),
        }

    def _side(self, axis: int, end: int) -> Callable[[Array], Any]:
        slack = OF_MESH * np.ptp(self._ends[axis])
        return lambda x: abs(x[axis] - self._ends[axis, end]) <= slack

    def _at_side(self, cells: Cells, axis: int, end: int) -> Array:
        """1 for each cell that has a facet in that side of the box, and else 0."""
        vertices_in_side = self._side(axis, end)(cells.corners.T).sum(axis=0)
        return 1.0 * (vertices_in_side == cells.dim)


def _no_path(axis: str) -> str:
    return f"no path through the pores crosses the sample along {axis}"


def _enclosed(domain: Domain, sealed: bool) -> Domain:
    """The domain with its box, and with the periods that it needs."""
    if sealed and domain.enclosure is not None:
        no_periods = dataclasses.replace(domain.enclosure, translations=domain.translations[:0])
        return dataclasses.replace(domain, enclosure=no_periods)
    if len(domain.translations):
        return domain
    try:
        return domain.periodic(not sealed)
    except InputError as error:
        raise InputError(f"{error} If the sample is no periodic cell, make it `sealed`.") from error


def _check_only_walls(
    regions: Mapping[Any, Region], boundaries: Mapping[Any, BoundaryCondition], sealed: bool
) -> None:
    """Refuse whatever would drive a flow of its own, or give the fluid another viscosity."""
    for name, condition in boundaries.items():
        if sealed or not isinstance(condition, Wall | Slip):
            raise InputError(
                f"Boundary {name!r} has no place in a permeability. A periodic sample may have "
                "walls and slip, and a sealed one has its own conditions. Leave it out."
            )
    for name, region in regions.items():
        if isinstance(region, Region) and (region.force, region.viscosity) != (None, None):
            raise InputError(
                f"Region {name!r} has a force or a viscosity, so the flow would not measure the "
                "permeability. Leave those out: a region may be solid, or have drag."
            )


def _impermeable(image: Image, sealed: bool) -> Permeability:
    """The result for an image whose pores are all closed."""
    dim = len(image.counts)
    blocked = {axis: _no_path(axis) for axis in "xyz"[:dim]}
    tensor = np.zeros((dim, dim))
    result = Permeability(tensor, image.porosity, (None,) * dim, blocked, sealed, image.comm)
    _warn(result)
    return result


def _warn(result: Permeability) -> None:
    for axis, reason in result.blocked.items():
        log.warning(f"The permeability along {axis} is zero: {reason}.")
    for value, vector in zip(result.principal_values, result.principal_axes, strict=True):
        if value == 0 and np.count_nonzero(result.principal_values == 0) > len(result.blocked):
            direction = ", ".join(f"{x + 0.0:.3g}" for x in vector.round(6))
            log.warning(f"The permeability along ({direction}) is zero: no path leads that way.")
    if result.error_estimate > ROUGH:
        log.warning(
            f"The pores are coarsely resolved: the error of grad u is estimated at "
            f"{100 * result.error_estimate:.0f} %. Raise the degree or refine, and see how the "
            "permeability changes."
        )
