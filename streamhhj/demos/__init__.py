"""The cases that ship with the package: a commented case file each, and its mesh."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path

from streamhhj.errors import InputError

__all__ = ["DEFAULT", "DEMOS", "case_path", "copy"]

DEMOS: Mapping[str, str] = {
    "porous": "2D: water pushed through a microchannel packed with round grains",
    "cavity": "2D: the lid-driven cavity, with its corner eddies",
    "cylinder": "2D: creeping flow past a cylinder in a channel, and its drag",
    "bearing": "2D: a shaft turning off centre in a journal bearing",
    "branch": "3D: a given flow rate dividing in a branching pipe",
    "ring": "3D: flow through and round a ring in a duct",
    "cavity-1000": "2D, steady with inertia: the cavity at Reynolds number 1000",
    "vessel": "3D, steady with inertia: wall shear in a branching vessel at Reynolds number 250",
    "sinking-block": "2D, with regions: a stiff, heavy block sinking in a fluid",
    "narrowing": "2D, shear-thinning: blood in a narrowed channel",
    "step": "2D, adaptive: flow over a step, on a mesh refined to a tolerance",
    "array": "2D, periodic: flow with inertia through an array of cylinders, at a given mean speed",
    "vortex-street": "2D, in time: vortices shed by a cylinder at Reynolds number 100",
}
DEFAULT = "porous"


def case_path(name: str) -> Path:
    """The case file inside the package."""
    if name not in DEMOS:
        raise InputError(f"there is no demo called {name!r}. Choose from: {', '.join(DEMOS)}.")
    return Path(__file__).with_name(f"{name}.toml")


def copy(name: str, directory: str | os.PathLike[str]) -> Path:
    """Copy the case file and its mesh, and return the new case file. Call it on one rank.

    A file of the same name that differs, perhaps a copy that was edited, is never overwritten.
    """
    case, folder = case_path(name), Path(directory)
    mesh = case.with_name(tomllib.loads(case.read_text("utf-8"))["mesh"]["file"])
    files = {folder / source.name: source.read_bytes() for source in (mesh, case)}
    try:
        for target, content in files.items():
            if target.exists() and target.read_bytes() != content:
                raise InputError(f"{target} is not the demo's. Move it, or choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for target, content in files.items():
            target.write_bytes(content)
    except OSError as error:
        raise InputError(
            f"cannot copy the demo to {folder}: {error.strerror}. Choose another folder."
        ) from error
    return folder / case.name
