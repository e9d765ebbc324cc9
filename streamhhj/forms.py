"""The forms of the method, in UFL. Needs Basix and UFL alone.

With the stress sigma = mu grad u, Stokes' equations read

    a(sigma, tau) + b(tau, u) = 0,
    b(sigma, v) + divergence(v, p) = -load(f, v),
    divergence(u, q) = 0.

With u = curl(psi) and v = curl(phi) the pressure drops out. `mass`, `convection` and `slip` are
terms of the momentum equation with the sign of -Laplace(u): subtract them on the left of the
second line.

Operands are fields, not elements: trial or test functions, coefficients or expressions. A stress
has been through `physical_stress`. Each form takes its measures by keyword, so that the caller
chooses subdomains and quadrature. In the `b` forms `dS=None` says that `ds` runs over every facet
of every cell. That needs no ghost cells, and couples no neighbours in the matrix.

The method is that of P. L. Lederer, arXiv:2005.06506. Scalars are real.
"""

from collections.abc import Iterable
from typing import cast

import ufl
from ufl import Form, Measure, div, dot, grad, inner
from ufl.core.expr import Expr

from streamhhj.elements._stress import quarter_turn

__all__ = [
    "a",
    "b",
    "b_divergence",
    "b_hhj",
    "b_hybrid",
    "boundary_velocity",
    "convection",
    "curl",
    "divergence",
    "gauge",
    "hhj_stress",
    "load",
    "mass",
    "physical_stress",
    "pressure_equation",
    "slip",
    "stored_stress",
]


def _mesh(field: Expr) -> ufl.Mesh:
    return cast(ufl.Mesh, ufl.domain.extract_unique_domain(field))


def _normal(field: Expr) -> Expr:
    return ufl.FacetNormal(_mesh(field))


def _tangential(vector: Expr, n: Expr) -> Expr:
    return vector - dot(vector, n) * n


def _round_cells(integrand: Expr, ds: Measure, dS: Measure | None) -> Form:
    """The sum over the cells of the integral over each cell's boundary."""
    if dS is None:
        return integrand * ds
    return integrand * ds + (integrand("+") + integrand("-")) * dS


def _turn(dim: int) -> Expr:
    return ufl.as_matrix(quarter_turn(dim).tolist())


def physical_stress(stored: Expr) -> Expr:
    """The stress that a function of `elements.stress` stands for: det(J) K^T R K stored."""
    if stored.ufl_shape == (2, 2):
        return _turn(2) * stored
    mesh = _mesh(stored)
    K = ufl.JacobianInverse(mesh)
    return ufl.JacobianDeterminant(mesh) * K.T * _turn(3) * K * stored


def stored_stress(sigma: Expr, mesh: ufl.Mesh) -> Expr:
    """The inverse of `physical_stress`: what to interpolate into `elements.stress`."""
    if sigma.ufl_shape == (2, 2):
        return _turn(2).T * sigma
    J = ufl.Jacobian(mesh)
    return J * _turn(3).T * J.T / ufl.JacobianDeterminant(mesh) * sigma


def hhj_stress(hessian: Expr) -> Expr:
    """The stress mu grad curl psi from mu grad grad psi, the unknown of the classical 2D method."""
    return _turn(2).T * hessian


def curl(psi: Expr) -> Expr:
    """The velocity of a stream function. In 2D it is (d psi/dy, -d psi/dx), minus the paper's."""
    return ufl.curl(psi)


def a(sigma: Expr, tau: Expr, viscosity: Expr | float = 1.0, *, dx: Measure = ufl.dx) -> Form:
    """(sigma, tau) / viscosity."""
    return inner(sigma, tau) / viscosity * dx


def b(
    sigma: Expr, v: Expr, *, dx: Measure = ufl.dx, ds: Measure = ufl.ds, dS: Measure | None = ufl.dS
) -> Form:
    """The sum over the cells of -(sigma, grad v) + <sigma_nt, v>, which stands for (div sigma, v).

    For a conforming stress the facet terms add up to <sigma_nt, [v_t]>.
    """
    n = _normal(v)
    return -inner(sigma, grad(v)) * dx + _round_cells(dot(_tangential(sigma * n, n), v), ds, dS)


def b_divergence(
    sigma: Expr, v: Expr, *, dx: Measure = ufl.dx, ds: Measure = ufl.ds, dS: Measure | None = ufl.dS
) -> Form:
    """`b` integrated by parts: the sum over the cells of (div sigma, v) - <sigma_nn, v_n>."""
    n = _normal(v)
    return dot(div(sigma), v) * dx - _round_cells(dot(sigma * n, n) * dot(v, n), ds, dS)


def b_hybrid(
    sigma: Expr,
    v: Expr,
    v_hat: Expr,
    *,
    dx: Measure = ufl.dx,
    ds: Measure = ufl.ds,
    dS: Measure | None = ufl.dS,
) -> Form:
    """For a broken stress: the sum over the cells of -(sigma, grad v) + <sigma_nt, v - v_hat>."""
    n = _normal(v)
    joint = _round_cells(dot(_tangential(sigma * n, n), v_hat), ds, dS)
    return b(sigma, v, dx=dx, ds=ds, dS=dS) - joint


def b_hhj(
    hessian: Expr,
    phi: Expr,
    *,
    dx: Measure = ufl.dx,
    ds: Measure = ufl.ds,
    dS: Measure | None = ufl.dS,
) -> Form:
    """The form of the classical Hellan-Herrmann-Johnson method, for a symmetric matrix H in 2D.

    It is the sum over the cells of -(H, grad grad phi) + <H_nn, d phi/dn>.
    """
    n = _normal(phi)
    bending = dot(hessian * n, n) * dot(grad(phi), n)
    return -inner(hessian, grad(grad(phi))) * dx + _round_cells(bending, ds, dS)


def boundary_velocity(value: Expr, tau: Expr, *, ds: Measure = ufl.ds) -> Form:
    """<tau_nt, value>: the right side of a(sigma, tau) + b(tau, u) where the velocity is given."""
    n = _normal(tau)
    return dot(_tangential(tau * n, n), value) * ds


def gauge(phi: Expr, multiplier: Expr, *, dx: Measure = ufl.dx) -> Form:
    """(phi, grad multiplier), which makes a 3D stream function unique."""
    return dot(phi, grad(multiplier)) * dx


def load(force: Expr, v: Expr, *, dx: Measure = ufl.dx) -> Form:
    """(force, v). Quadrature error in its gradient part reaches the velocity as 1 / viscosity."""
    return dot(force, v) * dx(domain=_mesh(v))


def divergence(v: Expr, q: Expr, *, dx: Measure = ufl.dx) -> Form:
    """(div v, q)."""
    return div(v) * q * dx


def pressure_equation(
    p: Expr,
    v: Expr,
    sigma: Expr,
    force: Expr | None = None,
    *,
    dx: Measure = ufl.dx,
    ds: Measure = ufl.ds,
    dS: Measure | None = ufl.dS,
    dx_load: Measure = ufl.dx,
) -> tuple[Form, Form]:
    """The two sides of (p, div v) = -(force, v) - b(sigma, v). The paper has +b, wrongly."""
    right = -b(sigma, v, dx=dx, ds=ds, dS=dS)
    if force is not None:
        right -= load(force, v, dx=dx_load)
    return divergence(v, p, dx=dx), right


def mass(u: Expr, v: Expr, coefficient: Expr | float = 1.0, *, dx: Measure = ufl.dx) -> Form:
    """(coefficient u, v): Brinkman drag, or density over a time step."""
    return coefficient * dot(u, v) * dx(domain=_mesh(v))


def slip(
    u: Expr,
    v: Expr,
    viscosity: Expr | float = 1.0,
    *,
    ds: Measure = ufl.ds,
    normal: Expr | None = None,
    kinks: Expr | None = None,
) -> Form:
    """-viscosity <(grad n) u_t, v_t>: what curvature adds on a wall with no flux and no shear.

    There the shear of the Cauchy stress vanishes, so sigma_nt = viscosity (grad n) u_t. In the
    hybrid system v is the facet velocity's test function, and u is the velocity in the cell (in 2D
    the facet velocity serves too, and keeps the system symmetric).

    The curvature is that of the mesh, which is zero on straight cells. `normal`, a smooth unit
    field that points out of the fluid, overrides it. `kinks` is a matrix that is added to grad n,
    for the curvature that lies in the slight angles between curved facets.
    """
    n = _normal(v)
    shape = grad(n if normal is None else normal)
    if kinks is not None:
        shape += kinks
    return -viscosity * dot(shape * _tangential(u, n), _tangential(v, n)) * ds(domain=_mesh(v))


def convection(
    w: Expr,
    u: Expr,
    v: Expr,
    *,
    velocity_boundaries: Iterable[tuple[Measure, Expr]] = (),
    open_boundaries: Iterable[Measure] = (),
    pressure_boundaries: Iterable[Measure] = (),
    backflow_limit: Expr | float | None = None,
    dx: Measure = ufl.dx,
    dS: Measure = ufl.dS,
) -> Form:
    """Upwind transport of u by w: over the cells, ((grad u) w, v) + <inflow (u - u_outside), v>.

    The inflow is max(-w.n, 0). Inside the domain u_outside is the neighbour's value. It is the
    given value on `velocity_boundaries`, pairs (measure, value), and u / 2 on `open_boundaries`,
    which keeps backflow from bringing in energy, and makes their pressure a total pressure where
    fluid enters. On `pressure_boundaries` it is the normal part of u: fluid enters with no
    tangential momentum, and their pressure is the static one. With a `backflow_limit`, the kinetic
    energy of entering faster than that is taken from it. Walls have w.n = 0 and need no term.

    If w is divergence-free with a continuous normal component, the given values are zero, and there
    are no `pressure_boundaries`, then convection(w, u, u) >= 0 for every u. Given values make the
    form affine in a trial function u: split it with `ufl.system`.
    """
    n = _normal(v)
    inflow = ufl.max_value(-dot(w, n), 0)
    form = dot(grad(u) * w, v) * dx
    form += dot(ufl.jump(u), ufl.jump(inflow * v)) * dS
    for ds, value in velocity_boundaries:
        form += inflow * dot(u - value, v) * ds
    for ds in open_boundaries:
        form += inflow * dot(u / 2, v) * ds
    for ds in pressure_boundaries:
        form += inflow * dot(_tangential(u, n), v) * ds
        if backflow_limit is not None:
            form -= ufl.max_value(inflow**2 - backflow_limit**2, 0) / 2 * dot(n, v) * ds
    return form
