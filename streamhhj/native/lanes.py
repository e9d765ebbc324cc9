"""How many small matrices the kernels treat at once: as many as fill one vector register.

Wider vectors than the processor's are split by the compiler, which then runs out of registers.
Any width gives the same results, to round-off, and ranks need not agree on it.
"""

import os
import re
from pathlib import Path

WIDTHS = (16, 32, 64)


def vector_bytes(processor: str, wanted: str | None = None) -> int:
    """The width of a register, from the text of /proc/cpuinfo, unless one of `WIDTHS` is wanted."""
    if wanted in [str(width) for width in WIDTHS]:
        return int(str(wanted))
    line = re.search(r"^flags.*", processor, re.M)
    features = line[0].split() if line else []
    if "avx512f" in features:
        return 64
    if "avx" in features:
        return 32
    return 16  # NEON, SSE2 and VSX


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    return info.read_text() if info.exists() else ""


VECTOR_BYTES = vector_bytes(_processor(), os.environ.get("STREAMHHJ_VECTOR_BYTES"))
CELL_LANES = VECTOR_BYTES // 8  # in double precision
PATCH_LANES = VECTOR_BYTES // 4  # in single precision
