"""The C kernels beside this file, compiled on first use for the processor at hand.

FFCx needs a C compiler anyway. The library is cached under a name that depends on the source, the
compiler and the processor's features, so unlike nodes can share one cache.
"""

import ctypes
import functools
import os
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamhhj import cache
from streamhhj.errors import InputError
from streamhhj.native.lanes import CELL_LANES as CELL_LANES
from streamhhj.native.lanes import PATCH_LANES as PATCH_LANES
from streamhhj.native.lanes import VECTOR_BYTES

_LIBRARY = "kernels.so"
_SOURCES = sorted(Path(__file__).parent.glob("*.[ch]"))
_FLAGS = ["-O2", "-ffp-contract=fast", "-fno-math-errno", "-fPIC", "-shared"]
_FLAGS += [f"-DVECTOR_BYTES={VECTOR_BYTES}"]
_TYPES = {"double": "f8", "float": "f4", "int64_t": "i8", "int32_t": "i4", "int16_t": "i2"}


@functools.cache
def kernels() -> ctypes.CDLL:
    """The library. Its functions take integers and C-ordered arrays, whose types are checked."""
    source = "".join(path.read_text() for path in _SOURCES)
    compiler = shlex.split(os.environ.get("CC") or "cc")
    entry = cache.entry_name("kernels", source, _FLAGS)
    folder = cache.find_or_build(entry, functools.partial(_compile, compiler))
    library = ctypes.CDLL(str(folder / _LIBRARY))
    for result, name, parameters in re.findall(r"^(void|int64_t) (\w+)\(([^)]*)\)", source, re.M):
        function = getattr(library, name)
        function.restype = None if result == "void" else ctypes.c_int64
        function.argtypes = [_argument(text) for text in parameters.split(",")]
    return library


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
    """An array of zeros that starts on a cache line."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, dtype=np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def _argument(declaration: str) -> type:
    if "*" not in declaration:
        return ctypes.c_int64
    return np.ctypeslib.ndpointer(_TYPES[declaration.replace("const", "").split()[0]], flags="C")


def _compile(compiler: list[str], folder: Path) -> None:
    """Build the library in the folder, tuned to this processor if the compiler knows how."""
    files = [str(source) for source in _SOURCES if source.suffix == ".c"]
    for tuning in (["-march=native"], ["-mcpu=native"], []):
        command = [*compiler, *_FLAGS, *tuning, *files, "-o", str(folder / _LIBRARY), "-lm"]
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
