"""Compiled code is published whole, once, and for the processor that will run it."""

import os
import shutil
import tempfile
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI

from streamhhj import InputError, cache, compilation

COMM = MPI.COMM_WORLD


@pytest.fixture
def root(monkeypatch):
    """An empty cache, the same on all ranks."""
    folder = Path(COMM.bcast(tempfile.mkdtemp() if COMM.rank == 0 else None))
    monkeypatch.setattr(cache, "cache_directory", lambda: folder)
    yield folder
    COMM.barrier()
    if COMM.rank == 0:
        shutil.rmtree(folder)


def writes(text):
    return lambda folder: (folder / "library").write_text(text)


def test_an_entry_is_unseen_until_whole_and_the_first_stays(root):
    def overtaken(folder):
        (folder / "library").write_text("slow")
        assert cache.find("entry") is None
        cache.find_or_build("entry", writes("fast"))

    folder = cache.find_or_build("entry", overtaken)
    assert (folder / "library").read_text() == "fast"
    assert list(root.iterdir()) == [folder]


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: os.truncate(file, 2)])
def test_a_damaged_entry_is_built_again(root, damage):
    damage(cache.find_or_build("entry", writes("first")) / "library")
    folder = cache.find_or_build("entry", writes("second"))
    assert (folder / "library").read_text() == "second"
    assert cache.find("entry") == folder


def test_only_old_unpublished_work_is_removed(root):
    live, dead = root / "building-live", root / "building-dead"
    live.mkdir()
    dead.mkdir()
    os.utime(dead, (0, 0))
    cache.find_or_build("entry", writes(""))
    assert live.exists() and not dead.exists()


@pytest.mark.parallel
@pytest.mark.parametrize("kinds", [1, 2])
def test_each_kind_of_processor_builds_once(root, monkeypatch, kinds):
    kind = str(COMM.rank % kinds)
    monkeypatch.setattr(cache, "processor", lambda: kind)
    builds = []

    def build(folder):
        builds.append(writes(kind)(folder))

    folder = compilation.cache_entry(COMM, cache.entry_name("test"), build)
    assert (folder / "library").read_text() == kind
    assert COMM.allreduce(len(builds)) == min(kinds, COMM.size)
    monkeypatch.setattr(cache, "processor", lambda: "another")
    assert cache.find(cache.entry_name("test")) is None


@pytest.mark.parallel
def test_forms_and_expressions_are_compiled_once(root):
    mesh = dolfinx.mesh.create_interval(COMM, 6, [0, 3])
    (x,) = ufl.SpatialCoordinate(mesh)
    form = compilation.form(x * ufl.dx)
    assert COMM.allreduce(dolfinx.fem.assemble_scalar(form)) == pytest.approx(4.5)
    (ufcx_form,), _ = compilation.compile_forms(COMM, [x * ufl.dx])
    assert ufcx_form.rank == 0

    cells = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
    values = compilation.expression(COMM, x, [[0.5]]).eval(mesh, cells)
    assert COMM.allreduce(values.sum()) == pytest.approx(9)
    assert len(list(root.iterdir())) == len(list(root.glob("*/*.so"))) == 2


@pytest.mark.parallel
def test_a_failed_compilation_is_reported_on_all_ranks_and_leaves_nothing(root):
    mesh = dolfinx.mesh.create_interval(COMM, 6, [0, 3])
    with pytest.raises(InputError, match="C compiler"):
        compilation.form(1 * ufl.dx(mesh), flags=["--no-such-flag"])
    assert not list(root.iterdir())
