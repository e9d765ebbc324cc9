"""A results folder through failures, new runs and restarts."""

import csv
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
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


def steps(folder, name="series.pvd"):
    entries = ElementTree.fromstring(contents(folder)[name]).iter("DataSet")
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
    for size, rank in (
        (2000, COMM.size - 1),
        (2000, 0),
        (10**6, 0),
    ):  # in the fields; in the last file
        with pytest.raises(InputError, match="cannot write"), disk_full_at(size, rank):
            write_results(folder, flow, {"long": "x" * 10**6})
        assert contents(folder) == before


@pytest.mark.slow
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
    indices = {"flow.pvtu", "walls.pvtu", "exact.pvtu"}
    pieces = [
        piece for name in indices for piece in ElementTree.fromstring(after[name]).iter("Piece")
    ]
    expected = indices | {"flow.png", "summary.json", ".streamhhj.json"}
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
    earlier = {f"previous/{name}.pvtu" for name in ("flow", "walls", "exact")}
    assert indices == {*steps(folder).values(), *steps(folder, "walls.pvd").values(), *earlier}
    assert list(steps(folder, "walls.pvd")) == times
    assert [float(row["cylinder.force_x"]) for row in rows(folder)] == [t / 3 for t in times]
    assert [row["new.pressure"] for row in rows(folder)] == ["", "", "", "1.0", "1.0"]
    assert contents(folder)["forces.png"].startswith(b"\x89PNG")


def test_names_stay_text(folder, caplog):
    names = ["=1+1", 'a,"b"', "@c", r"$\nonsense$", "é.流", "cr\r", "lf\n\x1b[2J"]
    for resume_at, time in ((None, 0.0), (0.0, 1.0)):
        history = History(folder, COMM, resume_at)
        history.append(time, {"boundaries": {name: {"force": [1.0]} for name in names}})
    history.plot()
    with open(folder / "history.csv", newline="", encoding="utf-8") as file:
        header, *lines = csv.reader(file)
    expected = ["'=1+1", 'a,"b"', "'@c", *names[3:]]
    assert header == ["t", *(f"{name}.force_x" for name in expected)]
    assert lines == [[t, *["1.0"] * len(names)] for t in "01"]
    (warning,) = caplog.messages
    assert "font lacks" in warning and r"é.\u6d41" in warning


def test_section_and_boundary_of_one_name_keep_their_columns(folder):
    both = {"boundaries": {"a": {"flux": 1.0}}, "sections": {"a": {"flux": 2.0}, "b": {"flux": 3}}}
    History(folder, COMM).append(0.0, both)
    assert rows(folder) == [{"t": "0", "a.flux": "1.0", "sections.a.flux": "2.0", "b.flux": "3.0"}]


def test_lines_files_stay_in_the_folder_and_go_with_their_run(folder):
    line = dict.fromkeys(["x", "y", "z", "distance", "pressure"], np.arange(2.0))
    line |= dict.fromkeys(["velocity_x", "velocity_y", "velocity_z"], np.array([1 / 3, np.nan]))
    write_results(folder / "out", channel(), {}, {"../a\n": line})
    assert visible(folder) == {"out"}
    assert {"%2E.%2Fa%0A.csv", "%2E.%2Fa%0A.png"} < visible(folder / "out")
    table = np.genfromtxt(folder / "out" / "%2E.%2Fa%0A.csv", delimiter=",", names=True)
    np.testing.assert_equal(table["velocity_x"], line["velocity_x"])
    for names in (["History"], ["a", "A"], ["a" * 300]):
        with pytest.raises(InputError, match=r"[Tt]he line"):
            write_results(folder / "out", channel(), {}, dict.fromkeys(names, line))
    write_results(folder / "out", channel(), {})
    assert not any("%" in name for name in visible(folder / "out"))


@pytest.mark.parallel
def test_failing_picture_is_a_warning(folder, monkeypatch, caplog):
    def fail(*_, **__):
        raise TypeError("no such argument")

    write_results(folder, channel(), {"run": 1})
    monkeypatch.setattr(Figure, "savefig", fail)
    history, flow = run(folder, [0.5])
    history.plot()
    write_results(folder, flow, {"run": 2})
    assert json.loads(contents(folder)["summary.json"]) == {"run": 2}
    assert not any(name.endswith(".png") for name in contents(folder))
    assert "flow.png could not be drawn (TypeError: no such argument)" in caplog.text
    assert ("forces.png could not" in caplog.text) == (COMM.rank == 0)


@pytest.mark.parametrize("has_links", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_no_instant_of_the_last_renames_shows_two_runs(folder, monkeypatch, has_links):
    """A copy of the folder after each change is what a kill at that instant would leave."""
    out, copies = folder / "out", []
    write_results(out, run(out, [0.5])[1], {"run": 1})

    def results(place):
        return {f.name: f.read_bytes() for f in place.glob("[!.]*") if f.is_file()}

    def copying(change):
        def changed(*arguments, **options):
            change(*arguments, **options)
            copies.append(shutil.copytree(out, folder / str(len(copies)), symlinks=True))

        return changed

    def refuse(*_):
        raise PermissionError

    old = results(out)
    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink"):
            patch.setattr(os, name, copying(getattr(os, name)))
        if not has_links:
            patch.setattr(os, "symlink", refuse)
        write_results(out, stand_in(shuffled_box(2, 1)), {"run": 2})
    new = results(out)
    assert not any(file.is_symlink() for file in out.iterdir())
    assert results(copies[0]) == old != new
    for seen in map(results, copies):
        if has_links or "summary.json" in seen:
            assert seen in (old, new)
        assert seen.items() <= old.items() or seen.items() <= new.items()

    cut_short = [copy for copy in copies if results(copy) == old][-1]
    write_results(cut_short, channel(), {"run": 3})
    assert len(contents(cut_short)) == len(contents(out))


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
