"""Incompressible flow on FEniCSx with an exactly divergence-free velocity.

Names are imported on first use, so that `streamhhj.elements` and `streamhhj.forms` need Basix and
UFL alone.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "Domain",
    "Evolution",
    "Flow",
    "FlowRate",
    "Formula",
    "Image",
    "InputError",
    "NavierStokes",
    "Permeability",
    "Pressure",
    "Region",
    "Slip",
    "Solver",
    "Stokes",
    "TotalPressure",
    "Traction",
    "Velocity",
    "Wall",
    "box",
    "permeability",
    "precondition",
    "read_mesh",
]

_HOMES = {
    "errors": ("ConvergenceError", "InputError"),
    "mesh": ("Domain", "box", "read_mesh"),
    "mesh.image": ("Image",),
    "problem.conditions": (
        "FlowRate",
        "Pressure",
        "Slip",
        "TotalPressure",
        "Traction",
        "Velocity",
        "Wall",
    ),
    "problem.formula": ("Formula",),
    "problem.regions": ("Region",),
    "problem.settings": ("Solver",),
    "equations.evolution": ("Evolution",),
    "equations.problems": ("NavierStokes", "Stokes"),
    "flow": ("Flow",),
    "porous": ("Permeability", "permeability"),
    "blocks": ("precondition",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            if home != "errors":
                import_module("streamhhj.runtime").prepare()
            return getattr(import_module(f"streamhhj.{home}"), name)
    raise AttributeError(f"module 'streamhhj' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
