"""What must be settled before the numerical libraries load: folders, threads and DOLFINx itself.

Nothing here communicates, and importing this module loads no numerical library.
"""

import atexit
import os
import shutil
import signal
import stat
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from streamhhj.errors import InputError
from streamhhj.launcher import check_launch

DOLFINX_SERIES = "0.11"
THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")

_REMEDY = (
    f"Use a real, double-precision DOLFINx {DOLFINX_SERIES} with petsc4py (Docker, conda, Spack), "
    'or run `pip install ".[wheel]"` in the streamhhj source folder, in a new Python environment.'
)
_SIGNALS_FROM_OUTSIDE = (signal.SIGHUP, signal.SIGPIPE, signal.SIGQUIT, signal.SIGTERM)


@cache
def prepare() -> None:
    """Make the process ready to solve, or raise InputError if DOLFINx or MPI cannot serve."""
    _settle_folders()
    _limit_threads()
    load_dolfinx()
    check_launch()


def jit_options() -> dict[str, Any]:
    """`jit_options` with which DOLFINx compiles on every rank, and keeps nothing for later runs.

    `streamhhj.compilation` compiles once, into the cache.
    """
    return {"cache_dir": _scratch_folder()}


@cache
def _scratch_folder() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="scratch-", dir=cache_directory()))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@cache
def cache_directory() -> Path:
    """A writable folder for compiled code: the user's cache, else a private temporary folder."""
    base = _user_folder("XDG_CACHE_HOME", ".cache")
    if base is not None and _writable(base / "streamhhj"):
        return base / "streamhhj"
    return _private_folder()


def _user_folder(variable: str, default: str) -> Path | None:
    """The folder that an XDG variable stands for; None if it is unset and there is no home."""
    try:
        return Path(os.environ.get(variable) or Path.home() / default).absolute()
    except RuntimeError:
        return None


def _writable(folder: Path) -> bool:
    """Make the folder and write in it: permission bits say nothing of mounts and quotas."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"0")
    except OSError:
        return False
    return True


@cache
def _private_folder() -> Path:
    """A temporary folder that nobody else can write, because code is loaded from it."""
    try:
        folder = Path(tempfile.gettempdir()) / f"streamhhj-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
    except FileExistsError:
        return Path(tempfile.mkdtemp(prefix="streamhhj-"))
    except OSError as error:
        raise InputError(
            f"There is no writable folder for compiled code ({error}). "
            "Set XDG_CACHE_HOME to a folder that you can write."
        ) from error
    status = folder.lstat()
    ours = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    if ours and not status.st_mode & 0o077 and _writable(folder):
        return folder
    return Path(tempfile.mkdtemp(prefix="streamhhj-"))


def _settle_folders() -> None:
    """Point DOLFINx, FFCx and matplotlib away from those user folders that would stop them."""
    cache_directory()
    try:
        Path.home()  # DOLFINx asks for it on import, whatever the XDG variables say
    except RuntimeError:
        os.environ["HOME"] = str(_private_folder())

    caches = _user_folder("XDG_CACHE_HOME", ".cache")
    if caches is None or not _writable(caches):
        os.environ["XDG_CACHE_HOME"] = str(cache_directory())

    settings = _user_folder("XDG_CONFIG_HOME", ".config")
    assert settings is not None
    try:
        (settings / "dolfinx").stat()
    except FileNotFoundError:
        pass  # the only failure that DOLFINx and FFCx tolerate when they look for options
    except OSError:
        os.environ["XDG_CONFIG_HOME"] = str(cache_directory())

    if not _writable(Path(os.environ.get("MPLCONFIGDIR") or settings / "matplotlib")):
        os.environ["MPLCONFIGDIR"] = str(cache_directory() / "matplotlib")


def _limit_threads() -> None:
    """One BLAS thread a rank, unless the user has set a number."""
    chosen = next(filter(None, map(os.environ.get, THREAD_VARIABLES)), None)
    for name in THREAD_VARIABLES:
        os.environ[name] = os.environ.get(name) or chosen or "1"
    if chosen is None and "numpy" in sys.modules:  # its BLAS has read the environment already
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


def load_dolfinx() -> None:
    """Import MPI and then DOLFINx (the binary wheel needs that order), and check the build."""
    try:
        from mpi4py import MPI  # noqa: F401

        with _keeping_signal_handlers():
            import dolfinx
        import numpy as np
    except (ImportError, RuntimeError) as error:  # mpi4py raises the second if libmpi is missing
        raise InputError(f"DOLFINx cannot be imported ({error}). {_REMEDY}") from error

    if dolfinx.__version__.split(".")[:2] != DOLFINX_SERIES.split("."):
        raise InputError(f"This is DOLFINx {dolfinx.__version__}. {_REMEDY}")
    scalar = np.dtype(dolfinx.default_scalar_type)
    if scalar.kind == "c":
        raise InputError(
            f"This DOLFINx is complex-valued. {_REMEDY} "
            "In the DOLFINx Docker image, run `source dolfinx-real-mode`."
        )
    if scalar != np.float64:
        raise InputError(f"This DOLFINx computes in {scalar}. {_REMEDY}")
    if not dolfinx.has_petsc4py:
        raise InputError(f"This DOLFINx was built without petsc4py. {_REMEDY}")


@contextmanager
def _keeping_signal_handlers() -> Iterator[None]:
    """Put Python's handlers back after PETSc has started, and hold the signals until then.

    PETSc takes a closed pipe, a SIGTERM, or a hang-up under `nohup` for a crash, and aborts.
    """
    if threading.current_thread() is not threading.main_thread():  # which alone may set handlers
        yield
        return
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS_FROM_OUTSIDE)
    try:
        yield
    finally:
        for number in _SIGNALS_FROM_OUTSIDE:
            if (handler := signal.getsignal(number)) is not None:
                signal.signal(number, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
