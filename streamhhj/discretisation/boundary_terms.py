"""The `ds` integrals among a user's terms: <C u + g, v>, for a matrix C and a vector g.

On the boundary the velocity is that of the facets' unknowns: the cell's normal part, and the facet
velocity. The cell's own tangential part would not be the one that the viscous term takes.
DOLFINx has no such function, so it evaluates C and g, and the facets' basis is applied here.
"""

import numpy as np
import ufl

from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.surface import Surface
from streamhhj.problem.data import Field


class BoundaryTerm:
    """One integral, bilinear in (u, v) or linear in v. Making it, and the methods, are collective.

    Attributes:
        surface: The facets that it is over.
    """

    def __init__(self, cells: Cells, basis: Basis, integral: ufl.Integral) -> None:
        slots = np.flatnonzero(cells.sharing[cells.facets.ravel()] == 1)
        if integral.subdomain_id() != "everywhere":
            tags = integral.subdomain_data()
            tagged = tags.indices[np.isin(tags.values, integral.subdomain_id())]
            slots = slots[np.isin(cells.unglued.facets.ravel()[slots], tagged)]
        self.surface = Surface(cells, basis, slots)

        arguments = ufl.Form([integral]).arguments()  # v, and then u if it is there
        self.is_bilinear = len(arguments) == 2
        self._shape = (cells.dim,) * len(arguments)
        units = [ufl.as_vector(row) for row in np.eye(cells.dim).tolist()]
        entries = []
        for index in np.ndindex(self._shape):
            in_place = {argument: units[i] for argument, i in zip(arguments, index, strict=True)}
            entries.append(ufl.replace(integral.integrand(), in_place))
        self._factor = Field("ds term", ufl.as_vector(entries), len(entries), cells.mesh)

    def tensors(self) -> Array:
        """For each facet the load (facets, block), or the matrix (facets, block, block)."""
        surface, functions = self.surface, self._functions()
        weighted = self._values() * surface.stretch * surface.weights
        if self.is_bilinear:
            return np.einsum("mifq,ijfq,njfq->fmn", functions, weighted, functions, optimize=True)
        return np.einsum("mifq,ifq->fm", functions, weighted)

    def traction(self, facet_values: Array) -> Array:
        """C u or g for a facet vector u: (dim, facets, points)."""
        if not self.is_bilinear:
            return self._values()
        velocity = np.einsum("fn,njfq->jfq", facet_values[self.surface.facets], self._functions())
        return np.einsum("ijfq,jfq->ifq", self._values(), velocity)

    def unknowns(self, side: int) -> Indices:
        """The places of a side's block among a cell's unknowns."""
        basis = self.surface.basis
        return basis.normal[side, 0] + np.arange(basis.block)

    def _values(self) -> Array:
        """C or g at the surface's points."""
        values = self.surface.sample(self._factor, 0.0)
        return values.reshape(*self._shape, *values.shape[1:])

    def _functions(self) -> Array:
        """The velocity of each unknown of a facet: (block, dim, facets, points)."""
        surface, basis, cells = self.surface, self.surface.basis, self.surface.cells
        polynomials = surface.table[0, :, None, None]
        unit_flux = surface.normal * surface.outward[:, None] / surface.stretch
        parts = [polynomials[: basis.normal_moments] * unit_flux]
        for edge in surface.tangents.swapaxes(0, 1):
            parts.append(polynomials[: basis.tangential_moments] * edge / cells.length**cells.dim)
        return np.concatenate(parts)
