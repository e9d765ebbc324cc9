"""Which of a user's UFL can join the momentum equation.

The velocity is continuous across facets in its normal part only, and cells meet only through
their facets' unknowns. So a term must be an integral over cells or boundary facets, of v or div v.
"""

from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.check_arities import ArityChecker, ArityMismatch
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from streamhhj.errors import InputError

_EXAMPLE = "lambda u, v: ufl.dot(resistance * u, v) * ufl.dx"
_GRADIENTS = (ufl.classes.Grad, ufl.classes.NablaGrad, ufl.classes.Curl)
_DIVERGENCES = (ufl.classes.Div, ufl.classes.NablaDiv)


def checked_form(function: Callable[..., Any], u: ufl.Argument, v: ufl.Argument) -> ufl.Form:
    """`function(u, v)`, or an `InputError` that names the integral that cannot be taken."""
    if isinstance(function, ufl.Form) or not callable(function):
        raise InputError(
            f"`terms` is a {type(function).__name__}. Give a function of the trial and test "
            f"velocities, such as {_EXAMPLE}."
        )
    form = function(u, v)
    if isinstance(form, list | tuple):
        form = sum(form)
    if isinstance(form, int) and form == 0:
        return ufl.Form([])
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"`terms` returns a {type(form).__name__}, not a UFL form. Multiply by a measure, as "
            f"in {_EXAMPLE}."
        )
    for integral in form.integrals():
        if reason := _fault(integral, u, v):
            measure = ufl.measure.integral_type_to_measure_name[integral.integral_type()]
            raise InputError(
                f"`terms` has a {measure} ({integral.integral_type()}) integral that cannot be "
                f"taken: {reason}"
            )
    return form


def _fault(integral: ufl.Integral, u: ufl.Argument, v: ufl.Argument) -> str | None:
    """Why the integral cannot be taken, with the remedy; or None."""
    integrand, kind = integral.integrand(), integral.integral_type()
    mesh = v.ufl_function_space().ufl_domain()
    if kind not in ("cell", "exterior_facet"):
        return "a term may not couple cells. Use dx and ds only."
    if any(d != mesh for d in (integral.ufl_domain(), *ufl.domain.extract_domains(integrand))):
        return (
            "it is on another mesh. Define its data and its measure on the domain's `mesh`; with "
            "`adapt`, do so in its `update`."
        )
    if not {v} <= set(extract_arguments(integrand)) <= {u, v}:
        return "it must have the test function v as a factor, and no other argument but u."
    for node in unique_pre_traversal(integrand):
        is_derivative = isinstance(node, _GRADIENTS + _DIVERGENCES)
        if kind != "cell" and is_derivative and extract_arguments(node):
            return "on the boundary, u and v have values but no derivatives. Leave those out."
        if isinstance(node, _GRADIENTS) and v in extract_arguments(node):
            return (
                "it has a gradient of v, which would miss v's jumps between cells. Integrate by "
                "parts: for inner(T, grad(v)) write -dot(div(T), v)."
            )
    if not _is_affine(integrand, u, v):
        return (
            "it is not linear in u and in v. Put the last flow's `velocity` in place of all but "
            "one u, and solve again."
        )
    return _subdomain_fault(integral)


def _is_affine(integrand: ufl.core.expr.Expr, u: ufl.Argument, v: ufl.Argument) -> bool:
    """Whether the integrand is linear in v, and linear or constant in u term by term."""

    class Checker(ArityChecker):
        def sum(self, _: Any, first: tuple, second: tuple) -> tuple:
            with_v = [any(argument == v for argument, _ in part) for part in (first, second)]
            if with_v[0] != with_v[1]:
                raise ArityMismatch("a sum with v on one side only")
            return max(first, second, key=len)

    try:
        map_expr_dag(Checker((v, u)), expand_derivatives(integrand))
    except ArityMismatch:
        return False
    return True


def _subdomain_fault(integral: ufl.Integral) -> str | None:
    """DOLFINx would take an integral over a tag that the mesh lacks as zero. Collective."""
    if integral.subdomain_id() == "everywhere":
        return None
    tags = integral.subdomain_data()
    if not isinstance(tags, dolfinx.mesh.MeshTags):
        return "it is over a tag, so its measure needs MeshTags as `subdomain_data`."
    comm = integral.ufl_domain().ufl_cargo().comm
    present = set(comm.allreduce(np.unique(tags.values).tolist()))
    if missing := set(np.atleast_1d(integral.subdomain_id()).tolist()) - present:
        return f"its `subdomain_data` has no tag {min(missing)}. Its tags are {sorted(present)}."
    return None
