"""PETSc options: each block has a prefix and defaults, which yield to the user's options.

The whole system is `streamhhj_`; its blocks are `streamhhj_stream_` and so on. The leading
`streamhhj_` may be left out, and a bare `ksp_*` or `pc_*` means the stream block.
"""

import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from streamhhj.errors import InputError
from streamhhj.progress import log

PREFIX = "streamhhj_"
BLOCKS = (
    "stream_",
    "smoother_",
    "auxiliary_",
    "aggregation_",
    "factor_",
    "gauge_",
    "darcy_",
    "newton_",
    "nonsymmetric_",
)

POISSON = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8, "ksp_max_it": 500}


class Borrowed:
    """A Python preconditioner that PETSc does not own.

    PETSc would drop it while collecting its garbage, and then never free the solvers inside it.
    """

    def __init__(self, context: Any) -> None:
        self._context = weakref.proxy(context)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._context.apply(pc, b, x)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._context.view(pc, viewer)


class Options:
    """The options of one solver. They are in PETSc's database only while a block reads them.

    Args:
        given: Options by their full or short names. PETSc's global database overrides them.
        prefix: What the name of every block begins with.

    Attributes:
        user: The given options and those of the database, by their full names.
    """

    def __init__(self, given: Mapping[str, Any], prefix: str = PREFIX) -> None:
        database = PETSc.Options().getAll()
        self.prefix = prefix
        self.user = {full_name(key, prefix): value for key, value in given.items()}
        self._unread = {key for key, value in self.user.items() if value is not False}
        self._unread -= set(database)
        self._short_names = [key for key in database if key.startswith(BLOCKS) and prefix == PREFIX]
        for key, value in database.items():
            if key.startswith(prefix) or key in self._short_names:
                self.user[full_name(key, prefix)] = value or True

    def get(self, name: str, default: Any = None) -> Any:
        """The user's value of an option, named without the prefix."""
        return self.user.get(self.prefix + name, default)

    def warn_of_short_names(self) -> None:
        """Name the options of PETSc's global database that may be meant for another solver."""
        if self._short_names:
            log.warning(
                f"streamhhj takes {', '.join(sorted(self._short_names))} from PETSc's global "
                f"options. If that is meant, put {PREFIX} in front. If it is for a solver of your "
                "own, give that one another prefix, or it will change this flow."
            )

    @contextmanager
    def active(self, block: str, defaults: Mapping[str, Any]) -> Iterator[str]:
        """Put a block's options in the database, and yield its prefix."""
        database, prefix = PETSc.Options(), self.prefix + block
        chosen = {prefix + key: value for key, value in defaults.items()} | self.user
        present = database.getAll()
        added = [k for k, v in chosen.items() if k.startswith(prefix) and v is not False]
        added = [key for key in added if key not in present]
        for key in added:
            database[key] = None if chosen[key] is True else chosen[key]
        try:
            yield prefix
        except PETSc.Error as error:
            theirs = [key for key in self.user if key.startswith(prefix)]
            if not theirs:
                raise
            reason = str(error).strip().splitlines()[-1].partition("] ")[2]
            raise InputError(
                f"PETSc refused a solver's set-up: {reason}. Check the options {', '.join(theirs)}."
            ) from error
        finally:
            for key in added:
                if database.used(key):
                    self._unread.discard(key)
                database.delValue(key)

    def warn_of_unread(self) -> None:
        """Name, once, the given options that no block has read."""
        # The gauge is solved later, if at all.
        later = self.prefix + "gauge_"
        unread = sorted(k for k in self._unread if "_view" not in k and not k.startswith(later))
        if unread:
            log.warning(f"PETSc did not read {', '.join(unread)}. Check the spelling.")
        self._unread = set()

    def ksp(
        self,
        block: str,
        operator: PETSc.Mat,
        defaults: Mapping[str, Any],
        preconditioner: object | None = None,
        faster: PETSc.Mat | None = None,
        prepare: Callable[[PETSc.PC], None] | None = None,
        set_up: bool = True,
    ) -> PETSc.KSP:
        """A block's solver. If it is not `set_up`, it holds its options but no vectors.

        `preconditioner` is the context of a Python PC, which the caller must keep. `faster` stands
        in for the operator in products. `prepare` builds a preconditioner before options apply.
        """
        ksp = PETSc.KSP().create(operator.comm)
        with self.active(block, defaults) as prefix:
            ksp.setOptionsPrefix(prefix)
            operator.setOptionsPrefix(prefix)
            ksp.setOperators(operator if faster is None else faster, operator)
            if preconditioner is not None:
                ksp.pc.setType(PETSc.PC.Type.PYTHON)
                ksp.pc.setPythonContext(Borrowed(preconditioner))
            if prepare is not None:
                prepare(ksp.pc)
            ksp.setFromOptions()
            if set_up:
                ksp.setUp()
        return ksp


def solve_array(ksp: PETSc.KSP, load: Any) -> Any:
    """Solve for a NumPy array of owned entries."""
    x, b = ksp.getOperators()[0].createVecs()
    b.array[:] = load.ravel()
    ksp.solve(b, x)
    result = x.array.copy()
    x.destroy(), b.destroy()
    return result


def view_inside(viewer: PETSc.Viewer, title: str, *solvers: PETSc.KSP) -> None:
    viewer.printfASCII(title + "\n")
    viewer.pushASCIITab()
    for solver in solvers:
        solver.view(viewer)
    viewer.popASCIITab()


def release(comm: MPI.Comm) -> None:
    """Free the PETSc objects that Python no longer refers to. Collective."""
    PETSc.garbage_cleanup(comm)


def full_name(key: str, prefix: str = PREFIX) -> str:
    """An option's name with its whole prefix."""
    key = key.lstrip("-")
    if key.startswith(prefix):
        return key
    if key.startswith(BLOCKS) or key == "ksp_view":
        return prefix + key
    if key.startswith(("ksp_", "pc_")):
        return prefix + "stream_" + key
    if key.startswith("snes_"):
        return prefix + "newton_" + key
    if key.startswith("mat_mumps_"):
        return prefix + "factor_" + key
    raise InputError(
        f"The PETSc option '{key}' belongs to no solver. Begin it with ksp_, pc_, snes_ or one of "
        f"the blocks {', '.join(BLOCKS)}"
    )
