"""The result of a solve, or of one time step."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np

from streamhhj import __version__
from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.boundaries import Boundary
from streamhhj.discretisation.regions import select_regions
from streamhhj.errors import InputError
from streamhhj.mesh import Domain
from streamhhj.model import Model, State
from streamhhj.problem.conditions import Wall
from streamhhj.problem.data import Field
from streamhhj.problem.regions import Region
from streamhhj.progress import peak_memory_mb
from streamhhj.solution import forces, norms, stations
from streamhhj.solution.estimate import Estimate
from streamhhj.solution.fields import CellFields
from streamhhj.solution.functions import VelocityFunctions, discontinuous
from streamhhj.solution.lines import DEFAULT_POINTS
from streamhhj.solution.probes import locate, mean_values
from streamhhj.solution.regions import measure_region
from streamhhj.solution.reynolds import reynolds
from streamhhj.solution.shear import BoundaryFields, WallShear
from streamhhj.solution.stations import Named
from streamhhj.solution.stream import StreamFunction

Point = Sequence[float]


class Flow:
    """Fields, as DOLFINx Functions, and measurements. Problems make it; users do not.

    Everything is computed when it is first asked for, and is collective: ask on every rank.
    A boundary is named by its key in `boundaries`, or by a tag or group name of the mesh.

    Attributes:
        time: None for a steady flow.
        rounds: After `adapt`, the `cells`, `unknowns` and `error_estimate` of each; else empty.
        stopped_by: After `adapt`: "tolerance", "max_cells", "memory" or "round-off".
        fields: For the package's own use: the polynomials on each cell.
    """

    def __init__(
        self, model: Model, state: State, time: float | None = None, dynamics: State | None = None
    ) -> None:
        # `dynamics` stands in for an initial state, which has no pressure or stress of its own.
        self._model, self._state, self.time = model, state, time
        self.fields = CellFields(model, state)
        self._dynamics = self.fields if dynamics is None else CellFields(model, dynamics)
        self._cells = model.cells
        self.rounds: list[dict[str, Any]] = []
        self.stopped_by: str | None = None
        self._integrals: dict[str, forces.Integrals] = {}

    @property
    def domain(self) -> Domain:
        return self._model.domain

    @property
    def degree(self) -> int:
        return self._model.basis.degree

    @functools.cached_property
    def velocity(self) -> dolfinx.fem.Function:
        """In BDM of degree k - 1."""
        return self._converter.function(self._state.unknowns)

    @functools.cached_property
    def pressure(self) -> dolfinx.fem.Function:
        """Discontinuous, of degree k - 2."""
        _ = self._dynamics.pressure
        return discontinuous(
            self._cells, self.degree - 2, (), "pressure", self._dynamics.pressure_at
        )

    @functools.cached_property
    def stress(self) -> dolfinx.fem.Function:
        """mu grad u, or 2 mu eps(u) if it is symmetric: a discontinuous matrix of degree k - 1."""
        return self._discontinuous("stress", (self._cells.dim,) * 2, self._dynamics.stress_at)

    @property
    def stress_form(self) -> str:
        """Which stress was used: "gradient" or "symmetric"."""
        return "symmetric" if self._model.is_symmetric else "gradient"

    @functools.cached_property
    def viscosity(self) -> dolfinx.fem.Function:
        """Discontinuous, of degree k - 1: an interpolant of what the solver used."""
        return self._discontinuous("viscosity", (), self._dynamics.viscosity_at)

    @functools.cached_property
    def shear_rate(self) -> dolfinx.fem.Function:
        """sqrt(2 eps(u) : eps(u)), interpolated likewise."""
        return self._discontinuous("shear_rate", (), self._dynamics.shear_rate_at)

    @functools.cached_property
    def vorticity(self) -> dolfinx.fem.Function:
        """From the stress: a scalar in 2D, a vector in 3D."""
        shape = () if self._cells.dim == 2 else (3,)
        return self._discontinuous("vorticity", shape, self._dynamics.vorticity_at)

    @functools.cached_property
    def wall_shear_stress(self) -> dolfinx.fem.Function:
        """The fluid's tangential traction on walls, moving ones too; zero in cells off them."""
        return self._discontinuous("wall_shear_stress", (self._cells.dim,), self._shear.at)

    @functools.cached_property
    def boundary_fields(self) -> BoundaryFields:
        """For the package's own use: what `walls.pvtu` holds."""
        return self._shear.on_boundary()

    @functools.cached_property
    def stream_function(self) -> dolfinx.fem.Function:
        """psi, with u = curl psi: continuous in 2D, Nedelec in 3D, of degree k."""
        return self._stream.function()

    @property
    def divergence(self) -> float:
        """|div u| / |grad u| in L2, of the Function `velocity`."""
        return self._velocity_norms[1]

    @property
    def error_estimate(self) -> float:
        """The estimated L2 error of grad u, over the L2 norm of grad u."""
        return self.estimate.relative

    @functools.cached_property
    def cell_error_estimate(self) -> dolfinx.fem.Function:
        """Constant on each cell. The squares of the values sum to that of `error_estimate`."""
        shares = self.estimate.by_cell
        return discontinuous(
            self._cells, 0, (), "error_estimate", lambda chunk, _: shares[chunk.cells, None]
        )

    @functools.cached_property
    def estimate(self) -> Estimate:
        """For the package's own use: what the two above come from."""
        with self._model.stopwatch.stage("pressure"):
            return Estimate(self._dynamics)

    @functools.cached_property
    def mean_velocity(self) -> Array:
        """The mean of u over the fluid; of a periodic mesh or an image, over the solid too."""
        fluid = measure_region(self.fields, self._dynamics, np.arange(self._cells.count))
        enclosure = self.domain.enclosure
        share = 1.0 if enclosure is None else fluid["volume"] / enclosure.volume
        return share * np.array(fluid["mean_velocity"])

    @property
    def driving_force(self) -> Array | None:
        """On a periodic mesh, the mean force on the fluid: the given one and any that was found."""
        return self._state.driving_force

    def area(self, boundary: str | int) -> float:
        return self._over(boundary).area

    def flux(self, boundary: str | int) -> float:
        """The volume that leaves the fluid there per time."""
        return self._over(boundary).flux

    def mean_pressure(self, boundary: str | int) -> float:
        return self._over(boundary).mean_pressure

    def force(self, boundary: str | int) -> Array:
        """What the fluid exerts on the boundary, from the Cauchy stress."""
        return self._over(boundary).force.copy()

    def torque(self, boundary: str | int, about: Point | None = None) -> float | Array:
        """A number in 2D. By default about the condition's `torque_about`, else the origin."""
        about = self._boundary(boundary).condition.torque_about if about is None else about
        centre = [0.0] * self._cells.dim if about is None else about
        return self._over(boundary).torque(forces.checked_point(centre, self._cells.dim, "centre"))

    def mean_shear(self, boundary: str | int) -> float:
        """The mean magnitude of the wall shear stress, on a wall or a moving wall."""
        return self._shear_on(self._boundary(boundary))[0]

    def max_shear(self, boundary: str | int) -> float:
        return self._shear_on(self._boundary(boundary))[1]

    def probe(self, point: Point) -> dict[str, Any]:
        """Velocity, pressure and in 2D psi. Between cells, the mean of their values."""
        dim, places = self._cells.dim, locate(self._cells, point)
        _ = self._dynamics.pressure
        samplers = [self.fields.velocity_at, self._dynamics.pressure_at]
        samplers += [self._stream.reference_at] if dim == 2 else []
        means = mean_values(self._cells, places, (1, 4), samplers)[0].tolist()
        found = {"velocity": means[:dim], "pressure": means[dim]}
        return found | {"stream_function": means[3]} if dim == 2 else found

    def section(
        self,
        tags: int | str | Sequence[int | str] | None = None,
        *,
        point: Point | None = None,
        normal: Point | None = None,
    ) -> dict[str, float]:
        """`area`, `flux` and `mean_pressure` of a group of facets, or of a plane through `point`.

        The flux is positive along `normal`. For a group that is by default the positive axis
        nearest to its own normal, and outwards if it is closed.
        """
        return self._section(None, {"tags": tags, "point": point, "normal": normal})

    def region(self, name: str | int) -> dict[str, Any]:
        """`volume`, `mean_velocity` and `mean_pressure` of a region, or of a group of cells."""
        members = self._model.regions.get(str(name))
        if members is None:
            (members,) = select_regions(self.domain, {name: Region()}).values()
        return measure_region(self.fields, self._dynamics, members)

    def line(self, start: Point, end: Point, points: int = DEFAULT_POINTS) -> dict[str, Array]:
        """`x`, `y`, `z`, `distance`, `velocity_x`, ... and `pressure`; NaN outside the fluid."""
        return self._line(None, {"start": start, "end": end, "points": points})

    def reynolds(self, density: float | None = None) -> dict[str, float]:
        """The `number` rho U D / mu, the mean `speed` U and the hydraulic diameter, `length`."""
        density = self._model.density if density is None else density
        return reynolds(self.fields, self._shear.is_wall, density)

    def errors(self, velocity: Any = None, pressure: Any = None) -> dict[str, float]:
        """`velocity_h1`, `velocity_l2` and `pressure`: the errors against exact data."""
        mesh, time, errors = self._cells.mesh, self.time or 0.0, {}
        if velocity is not None:
            exact = Field("exact velocity", velocity, self._cells.dim, mesh)
            errors["velocity_h1"], errors["velocity_l2"] = norms.velocity_errors(
                self.fields, exact, time
            )
        if pressure is not None:
            exact = Field("exact pressure", pressure, 1, mesh)
            errors["pressure"] = norms.pressure_error(self._dynamics, exact, time)
        return errors

    def measurements(
        self, probes: Mapping[str, Point] | None = None, sections: Named | None = None
    ) -> dict[str, Any]:
        """The `boundaries`, `probes`, and any `regions` and `sections` of the summary.

        `sections` has, by name, a dictionary of arguments for `section`.
        """
        for name, point in (probes or {}).items():
            locate(self._cells, point, name)
        found = {
            "boundaries": {each.name: self._measure(each) for each in self._model.boundaries},
            "probes": {name: self.probe(point) for name, point in (probes or {}).items()},
        }
        if self._model.regions:
            found["regions"] = {name: self.region(name) for name in self._model.regions}
        if sections:
            found["sections"] = {name: self._section(name, s) for name, s in sections.items()}
        return found

    def summary(
        self,
        probes: Mapping[str, Point] | None = None,
        exact_velocity: Any = None,
        exact_pressure: Any = None,
        sections: Named | None = None,
    ) -> dict[str, Any]:
        """What `summary.json` holds."""
        model, comm = self._model, self._cells.comm
        _ = self._dynamics.pressure
        with model.stopwatch.stage("output"):
            dissipation, viscous_dissipation = norms.dissipations(self._dynamics)
            summary = {
                "format": 1,
                "version": __version__,
                "dim": self._cells.dim,
                "cells": self._cells.global_count,
                "degree": self.degree,
                "unknowns": model.space.unknowns,
                "ranks": comm.size,
                "solver": {k: v for k, v in vars(self._state.report).items() if v is not None},
                "divergence": self.divergence,
                "velocity_l2": self._velocity_norms[0],
                "error_estimate": self.error_estimate,
                "error_estimate_off_jumps": self.estimate.off_jumps,
                "dissipation": dissipation,
                "viscous_dissipation": viscous_dissipation,
                "reynolds": self.reynolds(),
                "stress": self.stress_form,
                "flux_correction": self._state.boundary.correction,
                **({} if self.time is None else {"time": self.time}),
                **self._periodic_summary(),
                **({"adapt": self.rounds, "stopped_by": self.stopped_by} if self.rounds else {}),
                **self.measurements(probes, sections),
            }
            if errors := self.errors(exact_velocity, exact_pressure):
                summary["errors"] = errors
        seconds = comm.bcast(dict(model.stopwatch.seconds))
        seconds["total"] = sum(seconds.values())
        return summary | {"seconds": seconds, "peak_memory_mb": peak_memory_mb(comm)}

    def write(
        self,
        directory: str | os.PathLike[str],
        *,
        probes: Mapping[str, Point] | None = None,
        sections: Named | None = None,
        lines: Named | None = None,
    ) -> None:
        """Write the fields for ParaView, the pictures and `summary.json`.

        `lines` has, by name, a dictionary of arguments for `line`; each gets a table and a plot.
        """
        from streamhhj.output import write_results

        tables = {name: self._line(name, given) for name, given in (lines or {}).items()}
        write_results(directory, self, self.summary(probes, sections=sections), tables)

    def to_pyvista(self, exact: bool = False) -> Any:
        """This rank's cells as a `pyvista.UnstructuredGrid`, like `flow.pvtu` or `exact.pvtu`."""
        from streamhhj.output.notebook import to_pyvista

        return to_pyvista(self, exact)

    def _periodic_summary(self) -> dict[str, Any]:
        if not len(self.domain.translations):
            return {}
        force = None if self.driving_force is None else self.driving_force.tolist()
        return {"mean_velocity": self.mean_velocity.tolist(), "driving_force": force}

    @functools.cached_property
    def _shear(self) -> WallShear:
        return WallShear(self._dynamics, in_time=self.time is not None)

    @functools.cached_property
    def _converter(self) -> VelocityFunctions:
        return VelocityFunctions(self._cells, self._model.basis)

    @functools.cached_property
    def _stream(self) -> StreamFunction:
        return StreamFunction(self._model, self._state)

    @functools.cached_property
    def _velocity_norms(self) -> tuple[float, float]:
        polynomials = self._converter.polynomials(self.velocity)
        return norms.velocity_norms(self._cells, self._model.basis, polynomials)

    def _discontinuous(self, name: str, shape: tuple[int, ...], at: Any) -> dolfinx.fem.Function:
        return discontinuous(self._cells, self.degree - 1, shape, name, at)

    def _boundary(self, name: str | int) -> Boundary:
        """The problem's boundary of that name, or else the mesh's group."""
        model = self._model
        if str(name) in model.boundary_by_name:
            return model.boundary_by_name[str(name)]
        slots = model.selector.slots[model.selector.tagged(name, name)]
        return Boundary(str(name), Wall(), slots, self._cells, model.basis)

    def _over(self, name: str | int) -> forces.Integrals:
        if str(name) not in self._integrals:
            self._integrals[str(name)] = forces.integrate(
                self._dynamics, self._boundary(name).surface
            )
        return self._integrals[str(name)]

    def _measure(self, boundary: Boundary) -> dict[str, Any]:
        name = boundary.name
        found = {
            "area": self.area(name),
            "flux": self.flux(name),
            "mean_pressure": self.mean_pressure(name),
            "force": self.force(name).tolist(),
            "torque": np.asarray(self.torque(name)).tolist(),
        }
        if name in self._shear.walls:
            shear = self._shear.mean_and_max(boundary.surface)
            found["mean_shear"], found["max_shear"] = shear or (0.0, 0.0)
        return found

    def _shear_on(self, boundary: Boundary) -> tuple[float, float]:
        shear = self._shear.mean_and_max(boundary.surface)
        if shear is None:
            raise InputError(
                f"Boundary {boundary.name!r} is no wall, so it has no wall shear stress. "
                "Name a wall, or a boundary whose velocity is tangential."
            )
        return shear

    def _section(self, name: str | None, given: Mapping[str, Any]) -> dict[str, float]:
        section = stations.find_section(self.domain, self._cells, self.degree, name, given)
        return section.measure(self.fields, self._dynamics)

    def _line(self, name: str | None, given: Mapping[str, Any]) -> dict[str, Array]:
        return stations.find_line(self._cells, name, given).table(self.fields, self._dynamics)
