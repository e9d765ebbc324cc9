"""Making a domain periodic, and refusing sides that do not match. All is collective.

DOLFINx's mesh stays as it is. The domain only records the translations; the solver joins the facets
that they pair.
"""

from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.linalg import null_space

from streamhhj.errors import InputError
from streamhhj.mesh import entities
from streamhhj.mesh.enclosure import Enclosure
from streamhhj.mesh.partners import OF_MESH, Partners, neighbouring_steps
from streamhhj.mesh.seams import have_fluid_behind
from streamhhj.parallel import total

type Array = NDArray[np.float64]

_HOW_TO_MESH = (
    "Mesh opposite sides alike: in Gmsh, `Periodic {kind} {{slave}} = {{master}} Translate "
    "{{{shift}}};` before meshing, or gmsh.model.mesh.setPeriodic."
)


def axes_of(periodic: Any, dim: int) -> list[int] | None:
    """The axes that `periodic` names; True names all. None if it is a list of translations."""
    if periodic is None or isinstance(periodic, bool):
        return list(range(dim)) if periodic else []
    if not isinstance(periodic, str | Sequence | np.ndarray):
        raise _not_understood(periodic, dim)
    if not any(isinstance(each, str) for each in periodic):
        return None if len(periodic) else []
    names = [str(name).strip().lower() for name in periodic]
    if not set(names) <= set("xyz"[:dim]):
        raise _not_understood(periodic, dim)
    return sorted({"xyz".index(name) for name in names})


def enclose(mesh: dolfinx.mesh.Mesh, periodic: Any) -> Enclosure:
    """The enclosure of a mesh that repeats along some axes, or by a list of translations."""
    dim = mesh.topology.dim
    low, high = entities.bounds(mesh)
    axes = axes_of(periodic, dim)
    translations = _basis(periodic, dim) if axes is None else np.diag(high - low)[axes]
    if not len(translations):
        return Enclosure(low, high, float(np.prod(high - low)), translations)
    _check_sides(mesh, translations, axes or [])

    across = null_space(translations) if axes is None else np.delete(np.eye(dim), axes, axis=1)
    heights = mesh.geometry.x[:, :dim] @ across
    lowest = total(mesh.comm, heights.min(axis=0, initial=np.inf), MPI.MIN)
    highest = total(mesh.comm, heights.max(axis=0, initial=-np.inf), MPI.MAX)
    period = np.sqrt(np.linalg.det(translations @ translations.T))
    return Enclosure(low, high, float(period * np.prod(highest - lowest)), translations)


def _not_understood(periodic: Any, dim: int) -> InputError:
    axes, shift = ("x", "y", "z")[:dim], [1] + [0] * (dim - 1)
    return InputError(
        f"`periodic` is {periodic!r}. Give some of the axes {list(axes)}, or translations with "
        f"{dim} components, such as [{shift}]."
    )


def _basis(given: Any, dim: int) -> Array:
    """Independent translations. The others must be their sums or differences, as in a hexagon."""
    try:
        translations = np.atleast_2d(np.array(given, dtype=float))
    except (TypeError, ValueError):
        raise _not_understood(given, dim) from None
    is_sound = translations.ndim == 2 and np.isfinite(translations).all()
    if not is_sound or translations.shape[1] != dim or not translations.any(axis=1).all():
        raise _not_understood(given, dim)
    slack = OF_MESH * abs(translations).max()
    basis = translations[:1]
    for translation in translations[1:]:
        sums = neighbouring_steps(len(basis)) @ basis
        if np.linalg.norm(sums - translation, axis=1).min() <= slack:
            continue
        basis = np.vstack([basis, translation])
        if np.linalg.matrix_rank(basis, slack) < len(basis):
            raise InputError(
                f"The periodic translation {entities.position(translation)} depends on the others, "
                "and is not their sum or difference. Give one for each periodic direction."
            )
    return basis


def _check_sides(mesh: dolfinx.mesh.Mesh, translations: Array, axes: list[int]) -> None:
    """Each translation must pair some facets, and leave none that should have a partner.

    Those are the facets with fluid behind them, and all that lie in the sides of the `axes`.
    """
    comm, dim = mesh.comm, mesh.topology.dim
    partners = Partners(mesh, translations)
    single = np.setdiff1d(entities.boundary_facets(mesh), partners.facets).astype(np.int32)
    corners = entities.vertex_points(mesh)[entities.incidence(mesh, dim - 1, 0)[single]]
    low, high = entities.bounds(mesh)
    slack = OF_MESH * np.linalg.norm(high - low)
    steps = neighbouring_steps(len(translations))
    steps = steps[np.argsort(np.count_nonzero(steps, axis=1), kind="stable")]
    shifts = steps @ translations
    blocked = have_fluid_behind(mesh, single, shifts)
    for step, shift, unmatched in zip(steps, shifts, blocked, strict=True):
        if axes and np.count_nonzero(step) == 1:
            axis = axes[abs(step).argmax()]
            side = low[axis] if step.sum() > 0 else high[axis]
            unmatched |= (abs(corners[:, :, axis] - side) <= slack).all(axis=1)
        count, place = entities.first_place(comm, corners[unmatched].mean(axis=1))
        if count:
            raise InputError(
                f"The periodic sides do not match: {count} boundary facet(s), one at {place}, have "
                f"no partner {entities.position(shift)} away. {_how_to_mesh(shift)}"
            )
    paired = total(comm, np.count_nonzero(partners.steps, axis=0))
    for translation in translations[paired == 0]:
        raise InputError(
            f"No two sides of the mesh are {entities.position(translation)} apart, so it is not "
            f"periodic that way. It reaches from {entities.position(low)} to "
            f"{entities.position(high)}. Leave that direction out, or give its true translation."
        )


def _how_to_mesh(shift: Array) -> str:
    components = ", ".join(f"{x + 0.0:.12g}" for x in np.append(shift, 0)[:3])
    return _HOW_TO_MESH.format(kind=("Curve", "Surface")[len(shift) - 2], shift=components)
