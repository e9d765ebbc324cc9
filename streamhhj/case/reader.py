"""The keys of a case file: their types, defaults and limits."""

import re
from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from mpi4py import MPI

from streamhhj.case.keys import KEYS
from streamhhj.case.mesh_table import mesh_source
from streamhhj.case.model import (
    Adapt,
    BoundaryTable,
    Box,
    Case,
    Exact,
    Fluid,
    LineTable,
    Method,
    RegionTable,
    Scalar,
    SectionTable,
    Time,
)
from streamhhj.case.overrides import apply_override
from streamhhj.case.table import Entry, Scope, Table, keyword, suggestion
from streamhhj.case.text import parse_toml
from streamhhj.equations.adaptation import LEAST_TOLERANCE, MAX_CELLS
from streamhhj.errors import InputError
from streamhhj.parallel import on_root, together
from streamhhj.problem.formula import check_parameter_name
from streamhhj.problem.formula_parser import NAME
from streamhhj.problem.formula_program import SHEAR_RATE, VARIABLES
from streamhhj.problem.settings import MAX_DEGREE
from streamhhj.problem.viscosity import STRESSES
from streamhhj.progress import log
from streamhhj.solution.lines import DEFAULT_POINTS, MOST_POINTS

FORMAT = 1
MAX_BYTES = 4 * 2**20
DEFAULT_FRAMES = 50

_BOUNDARY_TYPES = (
    "wall",
    "slip",
    "velocity",
    "pressure",
    "total_pressure",
    "flow_rate",
    "traction",
)


def read_case(
    path: Path,
    overrides: Sequence[str] = (),
    comm: MPI.Comm = MPI.COMM_WORLD,
    viscosity: float | None = None,
) -> Case:
    """Read the file on rank 0 and check it on every rank. Collective.

    With a default `viscosity`, the file need not give one.
    """
    data = on_root(comm, lambda: _read_bytes(path))
    with together(comm):
        return parse_case(data, path, overrides, viscosity)


def parse_case(
    data: bytes, path: Path, overrides: Sequence[str] = (), viscosity: float | None = None
) -> Case:
    """The case in the bytes of the file at `path`, after the overrides KEY=VALUE."""
    document = parse_toml(data, str(path))
    given = {name for k, v in document.items() if keyword(k) == "parameters" for name in _keys(v)}
    overridden = [apply_override(document, setting) for setting in overrides]

    scope = Scope()
    root = Entry("", document, scope)
    _check_format(root)
    top = Table(root, "", KEYS)
    _read_parameters(top.get("parameters", {}))
    exact = Table(top.get("exact", {}), "exact", KEYS)
    folders = {
        key: [path.parent, *[Path()] * any(k[:2] == ("mesh", keyword(key)) for k in overridden)]
        for key in ("file", "tags_file", "image")
    }
    case = Case(
        mesh=mesh_source(Table(top["mesh"], "mesh", KEYS), folders),
        fluid=_fluid(Table(top.get("fluid", {}), "fluid", KEYS), viscosity),
        method=_method(Table(top.get("method", {}), "method", KEYS)),
        boundaries={name: _boundary(entry) for name, entry in top.get("boundaries", {}).named()},
        regions={name: _region(entry) for name, entry in top.get("regions", {}).named()},
        probes={name: entry.point().components for name, entry in top.get("probes", {}).named()},
        sections={name: _section(entry) for name, entry in top.get("sections", {}).named()},
        lines={name: _line(entry) for name, entry in top.get("lines", {}).named()},
        exact=Exact(
            velocity=exact["velocity"].vector() if "velocity" in exact else None,
            pressure=exact["pressure"].scalar() if "pressure" in exact else None,
        ),
        time=_time(Table(top["time"], "time", KEYS)) if "time" in top else None,
        vectors=tuple(scope.vectors),
        formulas=tuple(scope.formulas),
        adapt=_adapt(Table(top["adapt"], "adapt", KEYS)) if "adapt" in top else None,
    )
    if case.adapt is not None and case.time is not None:
        raise InputError(
            "[adapt] is for steady flows, but this case has a [time] table. Adapt the mesh in a "
            "steady run, and give its adapted.msh as mesh.file here."
        )
    if isinstance(case.mesh.origin, Box):
        case.check_dimension(len(case.mesh.origin.size))
    _check_parameters_are_used(case, overridden, given)
    return case


def _keys(table: Any) -> list[str]:
    return list(table) if isinstance(table, dict) else []


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the case file {path}: {error.strerror}. Check the path; "
            "`streamhhj demo --copy DIR` gives a case file to start from."
        ) from error
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path} is over {MAX_BYTES // 2**20} MB, too large for a case file. "
            "Give a TOML case file, which names the mesh."
        )
    return data


def _check_format(root: Entry) -> None:
    """Comes before all else, since a newer file has keys that are unknown here."""
    for name, entry in root.named():
        if keyword(name) == "format" and (version := entry.whole(1)) > FORMAT:
            raise InputError(
                f"This case file has format = {version}, and this streamhhj reads up to format "
                f"{FORMAT}. Install a newer streamhhj."
            )


def _read_parameters(table: Entry) -> None:
    """Fill the scope. Parameters may use one another, in any order."""
    entries = dict(table.named())
    needs = {}
    for name, entry in entries.items():
        check_parameter_name(name)
        text = entry.value if isinstance(entry.value, str) else ""
        needs[name] = [word for word in re.findall(rf"(?<![\w.]){NAME}", text) if word in entries]
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = " -> ".join(reversed(error.args[1]))
        raise InputError(
            f"parameters.{error.args[1][0]} is defined by itself: {circle}. Give one a value."
        ) from error
    for name in order:
        table.scope.parameters[name] = entries[name].scalar([*VARIABLES, SHEAR_RATE])


def _check_parameters_are_used(
    case: Case, overridden: list[tuple[str, ...]], given: set[str]
) -> None:
    """A mistyped `--set parameters.u=1` would otherwise run the unchanged case."""
    used = {name for formula in case.formulas for name in formula.parameters}
    for name in (key[1] for key in overridden if key[0] == "parameters" and len(key) == 2):
        if name not in used:
            message = f"--set parameters.{name} changes nothing: no formula uses {name}."
            if name not in given:
                raise InputError(f"{message} {suggestion(name, sorted(given))}".strip())
            log.warning(message)


def _drag(table: Table) -> Scalar | None:
    drag = table["drag"].scalar("xyz") if "drag" in table else None
    if isinstance(drag, float) and drag < 0:
        table["drag"].refuse("zero or positive")
    return drag


def _fluid(table: Table, default: float | None) -> Fluid:
    viscosity = table["viscosity"] if default is None else table.get("viscosity", default)
    return Fluid(
        viscosity=viscosity.viscosity(),
        stress=table.get("stress", "auto").choice(STRESSES),
        density=table.get("density", 1).positive(),
        inertia=table.get("inertia", False).flag(),
        force=table["force"].vector() if "force" in table else None,
        drag=_drag(table) or None,
        mean_velocity=table["mean_velocity"].vector("t") if "mean_velocity" in table else None,
    )


def _method(table: Table) -> Method:
    tolerance = table.get("tolerance", 1e-8)
    if not 0 < tolerance.number() < 1:
        tolerance.refuse("between 0 and 1")
    petsc = {}
    for name, entry in table.get("petsc", {}).named():
        if not isinstance(entry.value, str | int | float):
            entry.refuse("a number, text, true or false")
        if isinstance(entry.value, float):
            entry.number()  # refuses nan and inf
        petsc[name.strip().lstrip("-").lower()] = entry.value
    return Method(
        degree=table.get("degree", 3).whole(2, MAX_DEGREE),
        solver=table.get("solver", "auto").choice(("auto", "direct", "iterative")),
        tolerance=tolerance.number(),
        petsc=petsc,
    )


def _boundary(entry: Entry) -> BoundaryTable:
    table = Table(entry, "boundaries.NAME", KEYS)
    kind = table["type"].choice(_BOUNDARY_TYPES)
    value: Any = None
    if kind == "velocity":
        value = table["value"].vector()
    elif kind == "traction":
        value = table["value"].vector() if "value" in table else None
    elif kind in ("pressure", "total_pressure"):
        value = table.get("value", 0).scalar()
    elif kind == "flow_rate":
        value = table["value"].scalar("t")
    elif "value" in table:
        raise InputError(
            f"{entry.key}.value: a boundary of type {kind} takes no value. "
            'For a moving wall, use type = "velocity".'
        )
    rest = table.get("rest", False).flag()
    selectors = [key for key in ("tags", "where") if key in table] + ["rest"] * rest
    if len(selectors) > 1:
        raise InputError(f"{entry.key} has both {selectors[0]} and {selectors[1]}. Keep one.")
    return BoundaryTable(
        type=kind,
        value=value,
        tags=_tags(table["tags"]) if "tags" in table else None,
        where=table["where"].condition() if "where" in table else None,
        rest=rest,
        torque_about=table["torque_about"].point() if "torque_about" in table else None,
    )


def _region(entry: Entry) -> RegionTable:
    table = Table(entry, "regions.NAME", KEYS)
    if "tags" in table and "where" in table:
        raise InputError(f"{entry.key} has both tags and where. Keep one.")
    solid = table.get("solid", False).flag()
    for key in ("viscosity", "drag", "force"):
        if solid and key in table:
            raise InputError(f"{entry.key} is solid, so it has no {key}. Keep one of the two.")
    return RegionTable(
        tags=_tags(table["tags"]) if "tags" in table else None,
        where=table["where"].condition() if "where" in table else None,
        viscosity=table["viscosity"].viscosity() if "viscosity" in table else None,
        drag=_drag(table),
        force=table["force"].vector() if "force" in table else None,
        solid=solid,
    )


def _section(entry: Entry) -> SectionTable:
    table = Table(entry, "sections.NAME", KEYS)
    if "tags" in table and "point" in table:
        raise InputError(f"{entry.key} has both tags and point. Keep one.")
    has_normal = "normal" in table or "point" in table
    return SectionTable(
        tags=_tags(table["tags"]) if "tags" in table else None,
        point=table["point"].point().components if "point" in table else None,
        normal=table["normal"].point().components if has_normal else None,
    )


def _line(entry: Entry) -> LineTable:
    table = Table(entry, "lines.NAME", KEYS)
    return LineTable(
        start=table["from"].point().components,
        end=table["to"].point().components,
        points=table.get("points", DEFAULT_POINTS).whole(2, MOST_POINTS),
    )


def _tags(entry: Entry) -> tuple[int | str, ...]:
    if entry.value == []:
        entry.refuse("a list of at least one tag's number or name")
    return tuple(
        item.text() if isinstance(item.value, str) else item.whole(-(2**31), 2**31 - 1)
        for item in entry.items()
    )


def _adapt(table: Table) -> Adapt:
    tolerance = table["tolerance"]
    if not LEAST_TOLERANCE <= tolerance.number() < 1:
        tolerance.refuse(f"between {LEAST_TOLERANCE:g} and 1")
    return Adapt(tolerance.number(), table.get("max_cells", MAX_CELLS).whole(1))


def _time(table: Table) -> Time:
    step, end = table["step"].positive(), table["end"].positive()
    if step > end:
        table["step"].refuse(f"at most time.end = {end:g}")
    saves = "checkpoint_every" in table
    return Time(
        step=step,
        end=end,
        initial=table["initial"].vector() if "initial" in table else None,
        write_every=table.get("write_every", end / DEFAULT_FRAMES).positive(),
        checkpoint_every=table["checkpoint_every"].positive() if saves else None,
    )
