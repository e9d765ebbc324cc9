"""What Newton's method asks of a nonlinear term of the momentum equation."""

from dataclasses import dataclass
from typing import Protocol

from streamhhj.discretisation.basis import Array, Indices


@dataclass(frozen=True)
class JacobianBlocks:
    """A term's derivative, in the units of its load. It need not be symmetric.

    Attributes:
        unknowns: (n,): the ascending places, among a cell's unknowns, of the rows and columns.
        own: (cells, n, n): a cell's load by its own unknowns.
        across: (cells, sides, n, n): its load by those of the neighbour across each side, and zero
            at the boundary. None if the term does not couple cells.
    """

    unknowns: Indices
    own: Array
    across: Array | None = None


class NonlinearTerm(Protocol):
    """A term on the left side of the momentum equation. Both methods are collective.

    They take (cells, size) unknowns, and the `share` in (0, 1] by which continuation brings the
    term in: it vanishes as the share goes to zero, and is whole at one.
    """

    def load(self, unknowns: Array, share: float) -> Array:
        """The term, tested with each cell's functions: (cells, load size), in physical units."""

    def jacobian(self, unknowns: Array, share: float) -> JacobianBlocks:
        """The derivative of `load` by the unknowns."""
