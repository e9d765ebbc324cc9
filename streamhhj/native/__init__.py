"""The C kernels beside this file, compiled on first use for the processor at hand.

FFCx needs a C compiler anyway. Each file makes a library of its own, so a run waits only for those
that it uses. A library is cached under a name that depends on the source, the compiler and the
processor's features, so unlike nodes can share one cache.
"""

import ctypes
import functools
import os
import re
import shlex
import subprocess
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray

from streamhhj import cache
from streamhhj.errors import InputError
from streamhhj.native.lanes import CELL_LANES as CELL_LANES
from streamhhj.native.lanes import PATCH_LANES as PATCH_LANES
from streamhhj.native.lanes import VECTOR_BYTES
from streamhhj.parallel import on_root, together
from streamhhj.progress import compiling

_FOLDER = Path(__file__).parent
_LIBRARY = "kernels.so"
_ALWAYS_NEEDED = ("cells", "forms", "graphs", "multiply", "viscous")
_FLAGS = ["-O2", "-ffp-contract=fast", "-fno-math-errno", "-fPIC", "-shared"]
_FLAGS += [f"-DVECTOR_BYTES={VECTOR_BYTES}"]
_TYPES = {"double": "f8", "float": "f4", "int64_t": "i8", "int32_t": "i4", "int16_t": "i2"}
_FUNCTION = re.compile(r"^(void|int64_t|int) (\w+)\(([^)]*)\)", re.M)


class _Kernels:
    """The functions of all the C files, as attributes."""

    def __init__(self) -> None:
        self._files = {
            name: path.stem
            for path in _FOLDER.glob("*.c")
            for _, name, _ in _FUNCTION.findall(path.read_text())
        }

    def __getattr__(self, name: str) -> Any:
        if name not in self._files:
            raise AttributeError(f"No C file defines the kernel {name}.")
        return getattr(_library(self._files[name]), name)


@functools.cache
def kernels() -> _Kernels:
    """The kernels. They take integers and C-ordered arrays, whose types are checked, or `structs`.

    This builds the files that every solve needs. Any other is built when it is first used.
    """
    _load(_ALWAYS_NEEDED)
    return _Kernels()


def prepare(comm: MPI.Comm, *files: str) -> None:
    """Build these C files, named without the suffix, on one rank for all. Collective."""
    with compiling():
        on_root(comm, lambda: _load(files))
        with together(comm):
            _load(files)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
    """An array of zeros that starts on a cache line."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, dtype=np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def _load(files: Sequence[str]) -> None:
    """Load the files' libraries. Those that the cache lacks are compiled side by side."""
    with ThreadPoolExecutor() as pool:
        list(pool.map(_library, files))


@functools.cache
def _library(file: str) -> ctypes.CDLL:
    path = _FOLDER / f"{file}.c"
    source = path.read_text()
    headers = [header.read_text() for header in sorted(_FOLDER.glob("*.h"))]
    entry = cache.entry_name("kernels", source, headers, _FLAGS)
    folder = cache.find_or_build(entry, functools.partial(_compile, path))
    library = ctypes.CDLL(str(folder / _LIBRARY))
    for result, name, parameters in _FUNCTION.findall(source):
        if result != "int":  # those take structs
            function = getattr(library, name)
            function.restype = None if result == "void" else ctypes.c_int64
            function.argtypes = [_argument(text) for text in parameters.split(",")]
    return library


def _argument(declaration: str) -> type:
    if "*" not in declaration:
        return ctypes.c_int64
    return np.ctypeslib.ndpointer(_TYPES[declaration.replace("const", "").split()[0]], flags="C")


def _compile(source: Path, folder: Path) -> None:
    """Build the library in the folder, tuned to this processor if the compiler knows how."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    for tuning in (["-march=native"], ["-mcpu=native"], []):
        command = [*compiler, *_FLAGS, *tuning, str(source), "-o", str(folder / _LIBRARY), "-lm"]
        try:
            run = subprocess.run(command, capture_output=True, text=True)
        except OSError as error:
            reason = str(error)
            break
        if run.returncode == 0:
            return
        reason = run.stderr.strip()[-300:]
    raise InputError(
        f"The C compiler '{shlex.join(compiler)}' could not build the solver's kernels: {reason}. "
        "Install GCC 9 or later, or Clang, or name one in the environment variable CC."
    )
