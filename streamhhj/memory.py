"""How much memory this process may use."""

import os
import re
from pathlib import Path


def memory_limit() -> float:
    """The node's memory in bytes, or the limit of a container or a batch job if that is less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    membership = Path("/proc/self/cgroup")
    text = membership.read_text() if membership.exists() else ""
    # Version 1 of the control groups names its controller, and version 2 names none.
    for controller, group in re.findall(r"^\d+:(|memory):(/.*)$", text, re.M):
        name = "memory.limit_in_bytes" if controller else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            file = Path("/sys/fs/cgroup", controller, folder.relative_to("/"), name)
            value = file.read_text().strip() if os.access(file, os.R_OK) else ""
            if value.isdigit():
                limits.append(int(value))
    return min(limits)
