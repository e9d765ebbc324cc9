"""Every system of the paper, as a thin assembly of `streamhhj.forms`.

    mixed   stress and stream function, and in 3D the gauge: the paper's equations as they stand
    hhj     the classical Hellan-Herrmann-Johnson method, in 2D
    mcs     stress, velocity and pressure; any topology and boundary conditions

With the direct solver they run none of the hybrid system's code, so they can check it, on small
meshes. `mixed` has an iterative solver too, by `streamhhj.precondition`.
"""

from streamhhj import runtime

runtime.prepare()

from streamhhj.reference._data import Condition, Fields  # noqa: E402
from streamhhj.reference._solve import solve  # noqa: E402

__all__ = ["Condition", "Fields", "solve"]
