"""What must be settled before the numerical libraries load."""

import os
from pathlib import Path


def cache_directory() -> Path:
    """A writable folder for compiled code."""
    folder = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "streamhhj"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def prepare() -> None:
    """Use one BLAS thread a rank, and load MPI ahead of DOLFINx."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    from mpi4py import MPI  # noqa: F401
