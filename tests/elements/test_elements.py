"""The elements: their sizes, their spaces, and their continuity on shuffled meshes."""

import basix
import numpy as np
import pytest
import ufl
from shuffled import grid, integral, random_function, shuffled

from streamhhj import InputError, elements, forms


@pytest.mark.parametrize(
    ("degree", "sizes"), [(2, (16, 8, 14, 30)), (3, (56, 24, 29, 60)), (4, (128, 48, 53, 105))]
)
def test_sizes_on_a_tetrahedron(degree, sizes):
    built = (
        elements.stress(3, degree),
        elements.facet_velocity(3, degree),
        elements.stream(3, degree, reduced=True),
        elements.stream(3, degree),
    )
    assert tuple(element.dim for element in built) == sizes


@pytest.mark.parametrize(("dim", "degree"), [(2, 5), (3, 3)])
def test_broken_stress_has_the_same_basis(dim, degree):
    whole, broken = elements.stress(dim, degree), elements.stress(dim, degree, broken=True)
    points = np.random.default_rng(0).random((20, dim)) / dim
    assert np.allclose(broken.tabulate(0, points), whole.tabulate(0, points), atol=1e-10)
    assert broken.num_entity_dofs[dim] == [whole.dim]


def curls(element, points):
    """(points and components, functions)."""
    d = element.basix_element.tabulate(1, points)[1:].transpose(0, 3, 1, 2)
    return np.concatenate([d[1, 2] - d[2, 1], d[2, 0] - d[0, 2], d[0, 1] - d[1, 0]])


@pytest.mark.parametrize("degree", [2, 3, 4, 5])
def test_reduced_stream_keeps_every_curl_and_three_gradients(degree):
    reduced, full = elements.stream(3, degree, reduced=True), elements.stream(3, degree)
    points, _ = basix.make_quadrature(basix.CellType.tetrahedron, 2 * degree)
    assert np.linalg.matrix_rank(curls(reduced, points), tol=1e-8) == reduced.dim - 3

    interpolation = basix.compute_interpolation_operator(full.basix_element, reduced.basix_element)
    assert np.allclose(curls(reduced, points) @ interpolation, curls(full, points), atol=1e-8)

    whitney = basix.create_element(basix.ElementFamily.N1E, basix.CellType.tetrahedron, 1)
    edge_functions = reduced.basix_element.tabulate(0, points)[:, :, :6]
    assert np.allclose(edge_functions, whitney.tabulate(0, points), atol=1e-11)


@pytest.mark.parametrize(
    ("dim", "degree", "curved"),
    [
        (2, 2, False),
        (2, 5, True),
        (3, 2, True),
        (3, 4, False),
        pytest.param(3, 3, False, marks=pytest.mark.parallel),
    ],
)
def test_nothing_jumps_that_must_not(dim, degree, curved):
    bend = (lambda x: x + 0.2 * x[::-1] ** 2) if curved else None
    mesh = shuffled(*grid(*[2] * dim), bend=bend)
    n, dS = ufl.FacetNormal(mesh), ufl.dS(degree=4)
    tangential = ufl.Identity(dim) - ufl.outer(n, n)
    sigma = forms.physical_stress(random_function(mesh, elements.stress(dim, degree)))
    psi = random_function(mesh, elements.stream(dim, degree, reduced=True))
    u_hat = random_function(mesh, elements.facet_velocity(dim, degree))
    must_vanish = [
        ufl.avg(tangential * sigma * n),
        ufl.tr(sigma)("+"),
        ufl.jump(tangential * u_hat),
        ufl.jump(tangential * psi if dim == 3 else psi),
    ]
    size = integral(ufl.jump(sigma, n) ** 2 * dS)
    assert size > 1
    assert integral(sum(field**2 for field in must_vanish) * dS) < 1e-24 * size


@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (3, 1), (3, 2.5), (2, 3)])
def test_elements_that_do_not_exist_are_refused(dim, degree):
    with pytest.raises(InputError):
        elements.gauge(dim, degree)
