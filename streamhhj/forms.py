"""The forms of the method, in UFL. Needs Basix and UFL alone.

With the stress sigma = mu grad u, Stokes' equations read

    a(sigma, tau) + b(tau, u) = 0,
    b(sigma, v) + divergence(v, p) = -load(f, v),
    divergence(u, q) = 0.

With u = curl(psi) and v = curl(phi) the pressure drops out. `mass`, `convection` and `slip` are
terms of the momentum equation with the sign of -Laplace(u): subtract them on the left of the
second line.

That stress is right only for a uniform mu. The symmetric one, sigma = 2 mu eps(u), lies in the same
space, and a rotation omega makes it weakly symmetric. The first line becomes

    a_symmetric(sigma, omega, tau, eta, mu) + b(tau, u) = 0.

With mu = 1/2 this gives the strain rate E = eps(u). Then `viscous` is the viscous term for any
viscosity, which may depend on `shear_rate(E)`.

Operands are fields, not elements: trial or test functions, coefficients or expressions. A stress
has been through `physical_stress`. Each form takes its measures by keyword, so that the caller
chooses subdomains and quadrature. In the `b` forms `dS=None` says that `ds` runs over every facet
of every cell. That needs no ghost cells, and couples no neighbours in the matrix.

The method is that of P. L. Lederer, arXiv:2005.06506. Scalars are real.
"""

import warnings
from collections.abc import Iterable
from typing import cast

import ufl
from ufl import Form, Measure, div, dot, grad, inner
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from streamhhj.elements._stress import quarter_turn

__all__ = [
    "a",
    "a_symmetric",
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
    "shear_rate",
    "slip",
    "stored_stress",
    "symmetry",
    "viscous",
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
    """(sigma, tau) / viscosity. For a viscosity that varies, use `a_symmetric`."""
    terminals = traverse_unique_terminals(ufl.as_ufl(viscosity))
    if any(isinstance(each, ufl.Coefficient | ufl.SpatialCoordinate) for each in terminals):
        warnings.warn(
            "With a viscosity that varies, `forms.a` stands for div(mu grad u), which is not the "
            "viscous force. Use `forms.a_symmetric`.",
            stacklevel=2,
        )
    return inner(sigma, tau) / viscosity * dx


def symmetry(sigma: Expr, rotation: Expr, *, dx: Measure = ufl.dx) -> Form:
    """(sigma, W), where W x = rotation cross x. The rotation is a scalar in 2D."""
    if sigma.ufl_shape == (2, 2):
        return (sigma[1, 0] - sigma[0, 1]) * rotation * dx
    axial = [sigma[j, i] - sigma[i, j] for i, j in ((1, 2), (2, 0), (0, 1))]
    return dot(ufl.as_vector(axial), rotation) * dx


def a_symmetric(
    sigma: Expr,
    omega: Expr,
    tau: Expr,
    eta: Expr,
    viscosity: Expr | float = 1.0,
    *,
    dx: Measure = ufl.dx,
) -> Form:
    """(sigma, tau) / (2 viscosity) + symmetry(tau, omega) + symmetry(sigma, eta).

    It takes the place of `a` for sigma = 2 mu eps(u). The rotation omega, which comes out as half
    the vorticity, and its test function eta are of `elements.rotation`.
    """
    compliance = a(sigma / (2 * viscosity), tau, dx=dx)
    return compliance + symmetry(tau, omega, dx=dx) + symmetry(sigma, eta, dx=dx)


def viscous(
    strain: Expr, tau: Expr, viscosity: Expr | float = 1.0, *, dx: Measure = ufl.dx
) -> Form:
    """(2 viscosity strain, tau): the stress of a strain rate, tested with another."""
    return 2 * viscosity * inner(strain, tau) * dx


def shear_rate(strain: Expr, floor: Expr | float = 0.0) -> Expr:
    """sqrt(2 strain : strain + floor^2). A floor keeps its derivative finite at rest."""
    return ufl.sqrt(2 * inner(strain, strain) + floor**2)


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
