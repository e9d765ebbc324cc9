"""A results folder through failures, new runs and restarts."""

import csv
import json
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from mpi4py import MPI
from ranks import ROOT
from stand_ins import shuffled_box, stand_in

from streamhhj.errors import InputError
from streamhhj.output import History, Series, check_writable, write_results
from streamhhj.parallel import on_root

COMM = MPI.COMM_WORLD


@pytest.fixture
def folder(tmp_path):
    return COMM.bcast(tmp_path)


def channel(time=None):
    box = shuffled_box(2, 4, shape=lambda x: x * [[8], [1]])
    fields = {"velocity": lambda x: np.stack([x[1], 0 * x[0]])}
    return stand_in(box, time=time, stream_function=lambda x: x[1] ** 2 / 2, **fields)


def contents(folder):
    def read():
        files = filter(Path.is_file, folder.rglob("*"))
        return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}

    return on_root(COMM, read)


def visible(folder):
    return {name.split("/")[0] for name in contents(folder) if name[0] != "."}


def rows(folder):
    return list(csv.DictReader(contents(folder)["history.csv"].decode().splitlines()))


def steps(folder):
    entries = ElementTree.fromstring(contents(folder)["series.pvd"]).iter("DataSet")
    return {float(entry.get("timestep")): entry.get("file") for entry in entries}


def run(folder, times, resume_at=None, probes=()):
    series, history = Series(folder, COMM, resume_at), History(folder, COMM, resume_at)
    flow = channel()
    for flow.time in times:
        series.write(flow)
        boundaries = {"cylinder": {"flux": 0.0, "force": np.array([flow.time / 3, 2.0])}}
        points = {name: {"pressure": 1.0} for name in probes}
        history.append(flow.time, {"boundaries": boundaries, "probes": points})
    history.flush()
    return history, flow


@contextmanager
def disk_full_at(size, rank):
    """The system refuses to let a file of that rank grow past the size."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if COMM.rank == rank:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parallel
def test_full_disk_leaves_earlier_results(folder):
    flow = channel()
    write_results(folder, flow, lambda: {"force": np.ones(2), "error": np.nan, '=a,"b': 1})
    before = contents(folder)
    assert json.loads(before["summary.json"]) == {"force": [1, 1], "error": None, '=a,"b': 1}
    for size, rank in ((2000, COMM.size - 1), (10**6, 0)):  # in the fields; in the last file
        with pytest.raises(InputError, match="cannot write"), disk_full_at(size, rank):
            write_results(folder, flow, {"long": "x" * 10**6})
        assert contents(folder) == before


def test_kill_leaves_earlier_results_and_the_next_run_tidies_up(folder):
    write_results(folder, channel(), {})
    before = contents(folder)
    script = (
        "import os, sys; sys.path.append('../output'); from test_output_folder import *; "
        "write_results(sys.argv[1], channel(), lambda: os.kill(os.getpid(), signal.SIGKILL))"
    )
    killed = subprocess.run([sys.executable, "-c", script, folder], cwd=ROOT / "tests/support")
    assert killed.returncode == -signal.SIGKILL
    assert before.items() < contents(folder).items()
    write_results(folder, channel(), {})
    assert len(contents(folder)) == len(before)


@pytest.mark.parallel
def test_runs_do_not_mix_and_users_files_stay(folder):
    mine = ["notes.txt", "fields/mine.vtu", "previous/notes.txt", "forces.png"]

    def add_mine():
        for name in mine:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(name)

    on_root(COMM, add_mine)
    write_results(folder, run(folder, [0.0, 0.5])[1], {"run": 1})
    first = contents(folder)

    run(folder, [0.25])  # not finished
    during = contents(folder)
    assert not {"summary.json", "flow.png", "flow.pvtu"} & visible(folder)
    assert list(steps(folder)) == [float(row["t"]) for row in rows(folder)] == [0.25]
    for name in first.keys() - {*mine, ".streamhhj.json"}:
        assert during[f"previous/{name}"] == first[name]

    write_results(folder, channel(), {"run": 3})  # steady
    after = contents(folder)
    assert all(after.pop(name) == name.encode() for name in mine)
    pieces = ElementTree.fromstring(after["flow.pvtu"]).iter("Piece")
    expected = {"flow.pvtu", "flow.png", "summary.json", ".streamhhj.json"}
    assert after.keys() == expected | {piece.get("Source") for piece in pieces}


@pytest.mark.parallel
def test_restart_goes_on_from_the_checkpoint(folder):
    write_results(folder, run(folder, [0.1, 0.2, 0.3, 0.4, 0.5])[1], {})
    kept = steps(folder)[0.3]
    cut_short = contents(folder)["history.csv"][:-4]
    on_root(COMM, lambda: (folder / "history.csv").write_bytes(cut_short))

    history, _ = run(folder, [0.35, 0.4], resume_at=0.7 - 0.4, probes=["new"])
    history.plot()
    times = [0.1, 0.2, 0.3, 0.35, 0.4]
    assert list(steps(folder)) == times
    assert steps(folder)[0.3] == kept
    indices = {name for name in contents(folder) if name.endswith(".pvtu")}
    assert indices == {*steps(folder).values(), "previous/flow.pvtu"}
    assert [float(row["cylinder.force_x"]) for row in rows(folder)] == [t / 3 for t in times]
    assert [row["new.pressure"] for row in rows(folder)] == ["", "", "", "1.0", "1.0"]
    assert contents(folder)["forces.png"].startswith(b"\x89PNG")


def test_names_stay_text(folder):
    names = ["=1+1", 'a,"b"', "@c", r"$\nonsense$", "é.流"]
    history = History(folder, COMM)
    history.append(0.0, {"boundaries": {name: {"force": [1.0]} for name in names}})
    history.plot()
    expected = ["'=1+1", 'a,"b"', "'@c", r"$\nonsense$", "é.流"]
    assert list(rows(folder)[0]) == ["t", *(f"{name}.force_x" for name in expected)]


def test_full_disk_leaves_whole_rows(folder):
    history = History(folder, COMM)
    history.append(0.0, {"probes": {"a": {"pressure": 1 / 3}}})
    before = contents(folder)
    with pytest.raises(InputError), disk_full_at(len(before["history.csv"]) + 9, 0):
        history.append(1.0, {"probes": {"a": {"pressure": 1 / 3}}})
    assert contents(folder) == before


@pytest.mark.parallel
def test_unwritable_folder_is_found_beforehand(folder):
    check_writable(COMM, folder / "new" / "deep")
    assert not (folder / "new").exists()
    on_root(COMM, (folder / "file").touch)
    on_root(COMM, (folder / "summary.json").mkdir)
    cases = {"file": "is a file", "file/below": "cannot write", ".": "is a folder"}
    for name, cause in cases.items():
        with pytest.raises(InputError, match=cause):
            check_writable(COMM, folder / name)
    with pytest.raises(InputError, match="cannot write"), disk_full_at(10, COMM.size - 1):
        check_writable(COMM, folder / "new")
