"""Two runs and one folder."""

import errno
import fcntl
import os
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest
from mpi4py import MPI
from stand_ins import shuffled_box, stand_in

from streamhhj.cli import main
from streamhhj.errors import InputError
from streamhhj.output import History, Series, lock, write_results

COMM = MPI.COMM_WORLD
HOLDER = """
import sys
from mpi4py import MPI
from streamhhj.output import History
history = History(sys.argv[1], MPI.COMM_WORLD)
history.append(0.0, {})
print(flush=True)
sys.stdin.read()
"""


@contextmanager
def other_run(folder):
    """Another process that writes a history there, and is killed in the end."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, folder], **pipes) as process:
        try:
            assert process.stdout.readline() == b"\n"
            yield process
        finally:
            process.kill()


def no_locks(*_):
    raise OSError(errno.ENOLCK, "No locks available")


@pytest.mark.slow
def test_second_run_is_refused_until_the_first_is_killed(tmp_path, capsys, monkeypatch):
    flow, case = stand_in(shuffled_box(2, 1)), tmp_path / "case.toml"
    case.write_text("mesh.box.cells = [2, 2]\nfluid.viscosity = 1")
    with other_run(folder := tmp_path / "results") as other:
        before = sorted(folder.iterdir())
        assert main(["solve", str(case)]) == 2
        out, err = capsys.readouterr()
        assert out == "" and f"another run (process {other.pid} on " in err
        writers = [lambda: Series(folder, COMM), lambda: History(folder, COMM)]
        for write in [*writers, lambda: write_results(folder, flow, {})]:
            with pytest.raises(InputError, match="another run"):
                write()
        for flock in (no_locks, lambda *_: None):  # no locks at all; locks local to a node
            with monkeypatch.context() as patch, pytest.raises(InputError, match="another run"):
                patch.setattr(fcntl, "flock", flock)
                patch.setattr(lock.socket, "gethostname", lambda: "another-node")
                History(folder, COMM)
        assert sorted(folder.iterdir()) == before

    monkeypatch.setattr(lock, "_WATCH", 1e9)  # the system's lock is enough
    assert main(["solve", str(case)]) == 0
    assert not (folder / lock.LOCK).exists()


@pytest.mark.parametrize("flock", [fcntl.flock, no_locks])
def test_run_killed_on_another_node_leaves_no_lock(tmp_path, monkeypatch, flock):
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_WATCH", 0.2)
    (tmp_path / lock.LOCK).write_text("process 1 on another-node\n")
    History(tmp_path, COMM).append(0.0, {})
    assert sorted(os.listdir(tmp_path)) == [".streamhhj.json", "history.csv"]


def test_run_whose_folder_was_taken_over_writes_nothing(tmp_path):
    history, series = History(tmp_path, COMM), Series(tmp_path, COMM)
    (tmp_path / lock.LOCK).write_text("process 1 on another-node\n")
    flow = stand_in(shuffled_box(2, 1), time=1.0)
    writers = [lambda: history.append(0.0, {}), lambda: series.write(flow)]
    for write in [*writers, lambda: write_results(tmp_path, flow, {})]:
        with pytest.raises(InputError, match="took it over"):
            write()
    history.close(), series.close()
    assert os.listdir(tmp_path) == [lock.LOCK]


def test_lock_ends_with_its_last_holder(tmp_path):
    threads = set(threading.enumerate())
    history, series = History(tmp_path, COMM), Series(tmp_path, COMM)
    history.close()
    assert (tmp_path / lock.LOCK).exists()
    del series
    assert not (tmp_path / lock.LOCK).exists()
    for thread in set(threading.enumerate()) - threads:
        thread.join(5)
        assert not thread.is_alive()
