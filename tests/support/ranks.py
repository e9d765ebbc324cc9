"""Running tests and commands on several ranks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def mpirun(ranks, *arguments, timeout=300, **options):
    """Run `python *arguments` on that many ranks; a hang fails the test."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [shutil.which("mpirun", path=search), "-n", str(ranks), sys.executable]
    command += map(str, arguments)
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
