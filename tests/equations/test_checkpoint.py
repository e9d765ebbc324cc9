"""A checkpoint replaces another only when it is sound, and no change to it goes unnoticed."""

import os
import resource

import pytest
from mpi4py import MPI

from streamhhj import InputError, NavierStokes, Velocity, Wall, box
from streamhhj.parallel import on_root

COMM = MPI.COMM_WORLD
HEADER_BYTES = 1024


@pytest.fixture(scope="module")
def problem():
    """On two cells, so that one of three ranks has none."""
    boundaries = {"top": Velocity([1, 0]), "walls": Wall(rest=True)}
    return NavierStokes(box([1, 1], [1, 1]), viscosity=1, boundaries=boundaries)


@pytest.fixture
def evolution(problem):
    evolution = problem.evolve(0.125, 9)
    next(iter(evolution))
    return evolution


@pytest.fixture
def path(tmp_path, evolution):
    """A checkpoint after one step. MPI-IO could take what precedes a colon for a file system."""
    path = COMM.bcast(tmp_path / "at 12:00 é" / "state.bin")
    on_root(COMM, path.parent.mkdir)
    evolution.save(path)
    return path


def test_a_change_to_any_character_of_the_header_is_refused(evolution, path):
    whole = on_root(COMM, path.read_bytes)
    assert b'"time": 0.125' in whole
    for place in [*range(whole.index(b"}") + 2), HEADER_BYTES - 1]:
        for bit in (1, 3):
            changed = bytearray(whole)
            changed[place] ^= bit
            on_root(COMM, lambda changed=changed: path.write_bytes(changed))
            with pytest.raises(InputError, match=r"damaged|later streamhhj|not a streamhhj"):
                evolution.restore(path)
    on_root(COMM, lambda: path.write_bytes(whole))
    evolution.restore(path)
    assert evolution.time == 0.125


@pytest.mark.parallel
@pytest.mark.parametrize("lost", [slice(600, 700), slice(-200, -100)])
def test_a_write_that_the_file_system_loses_keeps_the_earlier_checkpoint(
    evolution, path, monkeypatch, lost
):
    """As on NFS, where a node can write back its stale copy of a page that it shares."""

    class Lossy(MPI.File):
        def Close(self):
            super().Close()
            on_root(COMM, lose_bytes)

    def lose_bytes():
        for draft in set(path.parent.iterdir()) - {path}:
            content = bytearray(draft.read_bytes())
            content[lost] = bytes(100)
            draft.write_bytes(content)

    before = on_root(COMM, path.read_bytes)
    next(iter(evolution))
    with monkeypatch.context() as patch, pytest.raises(InputError, match="read back"):
        patch.setattr(MPI, "File", Lossy)
        evolution.save(path)
    assert on_root(COMM, path.read_bytes) == before
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parallel
def test_a_full_disk_keeps_the_earlier_checkpoint(evolution, path):
    before = on_root(COMM, path.read_bytes)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) - 8, limits[1]))
    try:
        with pytest.raises(InputError, match="could not be written") as refusal:
            evolution.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "\n" not in str(refusal.value)
    assert on_root(COMM, path.read_bytes) == before
    assert os.listdir(path.parent) == [path.name]
