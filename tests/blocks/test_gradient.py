"""Our discrete gradient is DOLFINx's."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.fem import petsc

from streamhhj import box, elements
from streamhhj.blocks.algebra import noise, norm, product
from streamhhj.blocks.gradient import discrete_gradient


@pytest.mark.parallel
@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("degree", [2, 4])
def test_it_equals_that_of_dolfinx_on_the_free_unknowns(degree, n):
    mesh = box([1, 1, 1], [n, n, n], perturb=0.2).mesh
    scalars = fem.functionspace(mesh, elements.gauge(3, degree))
    vectors = fem.functionspace(mesh, elements.stream(3, degree))
    theirs = petsc.discrete_gradient(scalars, vectors)
    theirs.assemble()
    values = noise(mesh.comm, scalars.dofmap.index_map.size_local)
    free = np.arange(len(values)) % 3 > 0

    expected = product(theirs, values * free)
    found = product(discrete_gradient(scalars, vectors, free), values)
    assert norm(mesh.comm, found - expected) < 1e-12 * norm(mesh.comm, expected)
