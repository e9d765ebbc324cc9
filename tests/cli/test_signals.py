"""A closed pipe costs no results, and a signal from outside is not reported as a crash."""

import os
import signal
import subprocess
import sys

import pytest

CASE = """
mesh.box = { size = [1, 1], cells = [2, 2] }
fluid.viscosity = 1
boundaries.left = { type = "flow_rate", value = 1 }
boundaries.right = { type = "pressure" }
boundaries.walls = { type = "wall", tags = ["top", "bottom"] }
"""

# The command, but it gets a signal when it logs that it turns to the mesh.
SIGNALLED = """
import logging, os, signal, sys
from streamhhj.cli import main

def send(record):
    if "mesh" in record.getMessage():
        os.kill(os.getpid(), int(sys.argv[1]))

signal.signal(signal.SIGHUP, signal.SIG_IGN)  # as nohup does
logging.getLogger("streamhhj").addFilter(send)
sys.exit(main(sys.argv[2:]))
"""


def solve(folder, *program, after=(), stdout=subprocess.PIPE):
    (folder / "case.toml").write_text(CASE)
    command = [sys.executable, *program, "solve", folder / "case.toml", *after]
    run = subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, text=True, timeout=120)
    return run.returncode, run.stderr, (folder / "results" / "summary.json").exists()


@pytest.mark.parametrize(
    "after", [(), pytest.param(("-q", "--", "-ksp_view"), marks=pytest.mark.slow)]
)
def test_a_run_outlives_the_reader_of_its_output(tmp_path, after):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        assert solve(tmp_path, "-m", "streamhhj", after=after, stdout=pipe) == (0, "", True)


def test_sigterm_before_the_solve_ends_the_run_quietly(tmp_path):
    assert solve(tmp_path, "-c", SIGNALLED, str(signal.SIGTERM)) == (-signal.SIGTERM, "", False)


@pytest.mark.slow
def test_a_run_under_nohup_outlives_its_terminal(tmp_path):
    assert solve(tmp_path, "-c", SIGNALLED, str(signal.SIGHUP)) == (0, "", True)
