"""A case file after it has been read and checked. docs/case-file.md describes each key."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamhhj.errors import InputError
from streamhhj.problem.formula import Formula

type Scalar = float | Formula


@dataclass(frozen=True)
class Vector[T]:
    """Components, with the key to name if the mesh turns out to have another dimension."""

    key: str
    components: tuple[T, ...]


@dataclass(frozen=True)
class Box:
    size: tuple[float, ...]
    cells: tuple[int, ...]
    perturb: float


@dataclass(frozen=True)
class ImageSource:
    file: Path
    spacing: tuple[float, ...]
    fluid: tuple[float | str, ...] | None
    shape: tuple[int, ...] | None
    dtype: str | None


@dataclass(frozen=True)
class MeshSource:
    origin: Path | Box | ImageSource
    tags_file: Path | None
    scale: float
    refine: int
    periodic: bool | tuple[str, ...] | tuple[tuple[float, ...], ...] | None = None


@dataclass(frozen=True)
class Fluid:
    viscosity: Scalar
    stress: str
    density: float
    inertia: bool
    force: Vector[Scalar] | None
    drag: Scalar | None
    mean_velocity: Vector[Scalar] | None = None


@dataclass(frozen=True)
class Method:
    degree: int
    solver: str
    tolerance: float
    petsc: Mapping[str, str | float | bool]


@dataclass(frozen=True)
class BoundaryTable:
    type: str
    value: Vector[Scalar] | Scalar | None
    tags: tuple[int | str, ...] | None
    where: Formula | None
    rest: bool
    torque_about: Vector[float] | None


@dataclass(frozen=True)
class RegionTable:
    tags: tuple[int | str, ...] | None
    where: Formula | None
    viscosity: Scalar | None
    drag: Scalar | None
    force: Vector[Scalar] | None
    solid: bool


@dataclass(frozen=True)
class SectionTable:
    tags: tuple[int | str, ...] | None
    point: tuple[float, ...] | None
    normal: tuple[float, ...] | None


@dataclass(frozen=True)
class LineTable:
    start: tuple[float, ...]
    end: tuple[float, ...]
    points: int


@dataclass(frozen=True)
class Exact:
    velocity: Vector[Scalar] | None
    pressure: Scalar | None


@dataclass(frozen=True)
class Time:
    step: float
    end: float
    initial: Vector[Scalar] | None
    write_every: float
    checkpoint_every: float | None


@dataclass(frozen=True)
class Adapt:
    tolerance: float
    max_cells: int


@dataclass(frozen=True)
class Case:
    mesh: MeshSource
    fluid: Fluid
    method: Method
    boundaries: Mapping[str, BoundaryTable]
    regions: Mapping[str, RegionTable]
    probes: Mapping[str, tuple[float, ...]]
    sections: Mapping[str, SectionTable]
    lines: Mapping[str, LineTable]
    exact: Exact
    time: Time | None
    vectors: tuple[Vector[Any], ...]  # every one in the file
    formulas: tuple[Formula, ...]  # every one in the file
    adapt: Adapt | None = None

    def check_dimension(self, dim: int) -> None:
        for vector in self.vectors:
            if len(vector.components) != dim:
                raise InputError(
                    f"{vector.key} has {len(vector.components)} components, but the mesh is "
                    f"{dim}D. Give {dim}."
                )
