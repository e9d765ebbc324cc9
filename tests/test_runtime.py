"""A run starts whatever state the user's folders are in, or says why it cannot."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from streamhhj import InputError, runtime

FOLDER_VARIABLES = ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR")

COMPILE = """
from streamhhj import runtime
runtime.prepare()
import dolfinx, ufl
from streamhhj import compilation
from mpi4py import MPI
mesh = dolfinx.mesh.create_interval(MPI.COMM_SELF, 1, [0, 3])
form = compilation.form(1 * ufl.dx(mesh))
print(dolfinx.fem.assemble_scalar(form))
"""

# An account that the password file does not list, as with `docker run --user`
NO_ACCOUNT = "import pwd; pwd.getpwuid = {}.__getitem__\n"


def python(code, **variables):
    """Run the code in a new process, with only these of the variables that `runtime` reads."""
    unset = ("HOME", *FOLDER_VARIABLES, *runtime.THREAD_VARIABLES)
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment |= {name: str(value) for name, value in variables.items()}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """`runtime` as in a new process whose home and temporary folder are empty."""
    for name in ("home", "tmp"):
        (tmp_path / name).mkdir()
    environment = {k: v for k, v in os.environ.items() if k not in FOLDER_VARIABLES}
    monkeypatch.setattr(os, "environ", environment | {"HOME": str(tmp_path / "home")})
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    for name in ("prepare", "cache_directory", "_private_folder", "_scratch_folder"):
        monkeypatch.setattr(runtime, name, cache(getattr(runtime, name).__wrapped__))
    return tmp_path


@pytest.mark.slow
def test_the_run_after_a_killed_compilation_succeeds(tmp_path):
    killer = tmp_path / "compiler"
    killer.write_text('#!/bin/sh\n[ -z "$KILL" ] || exec kill -KILL "$PPID"\nexec cc "$@"\n')
    killer.chmod(0o755)
    assert python(COMPILE, HOME=tmp_path, CC=killer, KILL=1).returncode == -signal.SIGKILL
    assert list(tmp_path.rglob("*.c")) and not list(tmp_path.rglob("*.c.cached"))

    run = python(COMPILE, HOME=tmp_path, CC=killer)
    assert run.stdout.split() == ["3.0"], run.stderr


@pytest.mark.slow
def test_a_job_on_another_node_may_overtake_a_compilation(tmp_path):
    """The first job's compiler runs the whole second job. Neither sees the other's locks."""
    job = tmp_path / "job.py"
    job.write_text("import fcntl; fcntl.flock = lambda *_: None" + COMPILE)
    second = tmp_path / "second"
    compiler = tmp_path / "compiler"
    overtake = f'[ -e "{second}" ] || "{sys.executable}" "{job}" >"{second}"'
    compiler.write_text(f'#!/bin/sh\n{overtake}\nexec cc "$@"\n')
    compiler.chmod(0o755)
    first = python(job.read_text(), HOME=tmp_path, CC=compiler)
    assert first.stdout.split() == second.read_text().split() == ["3.0"], first.stderr
    assert len(list(tmp_path.rglob("*.so"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("home", ["none", "a file"])
def test_a_run_needs_no_home(tmp_path, home):
    (tmp_path / "file").touch()
    variables = {} if home == "none" else {"HOME": tmp_path / "file"}
    code = NO_ACCOUNT + COMPILE + "import matplotlib; print(matplotlib.get_configdir())"
    run = python(code, TMPDIR=tmp_path, **variables)
    assert (run.returncode, run.stderr) == (0, "")
    length, settings = run.stdout.splitlines()
    assert length == "3.0"
    assert settings.startswith(str((tmp_path / f"streamhhj-{os.getuid()}").resolve()))


def test_good_folders_are_left_alone(fresh):
    runtime.prepare()
    assert runtime.cache_directory() == fresh / "home/.cache/streamhhj"
    assert not set(FOLDER_VARIABLES) & set(os.environ)
    assert not list((fresh / "tmp").iterdir())


def test_a_read_only_cache_gives_way_to_a_private_folder(fresh, monkeypatch):
    def read_only_home(dir, **options):  # root ignores permission bits
        if dir.is_relative_to(fresh / "home"):
            raise OSError("Read-only file system")
        return writable(dir=dir, **options)

    writable = tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", read_only_home)
    runtime.prepare()
    folder = runtime.cache_directory()
    assert folder == fresh / "tmp" / f"streamhhj-{os.getuid()}"
    assert folder.stat().st_mode & 0o777 == 0o700
    assert runtime.jit_options()["cache_dir"].is_relative_to(folder)
    assert os.environ["MPLCONFIGDIR"].startswith(str(folder))


@pytest.mark.parametrize("fault", ["open to all", "a link", "a file", "another owner"])
def test_a_fallback_that_others_could_write_is_not_used(fresh, monkeypatch, fault):
    os.environ["XDG_CACHE_HOME"] = os.devnull
    if fault == "another owner":
        monkeypatch.setattr(os, "getuid", lambda: fresh.stat().st_uid + 1)
    usual = fresh / "tmp" / f"streamhhj-{os.getuid()}"
    if fault == "a link":
        usual.symlink_to(fresh / "home")
    elif fault == "a file":
        usual.touch()
    else:
        usual.mkdir()
        usual.chmod(0o777 if fault == "open to all" else 0o700)
    folder = runtime.cache_directory()
    assert folder.parent == usual.parent and folder != usual
    assert folder.lstat().st_mode & 0o777 == 0o700


def test_one_thread_even_if_numpy_came_first(tmp_path):
    code = """
import json, numpy, threadpoolctl
threadpoolctl.threadpool_limits(2)
from streamhhj import runtime
runtime.prepare()
import scipy.linalg
print(json.dumps([pool["num_threads"] for pool in threadpoolctl.threadpool_info()]))
"""
    run = python(code, HOME=tmp_path)
    assert run.returncode == 0, run.stderr
    assert set(json.loads(run.stdout)) == {1}


def test_a_thread_count_set_by_the_user_stands(fresh):
    os.environ.update(OMP_NUM_THREADS="4", OPENBLAS_NUM_THREADS="", MKL_NUM_THREADS="")
    runtime.prepare()
    assert {os.environ[name] for name in runtime.THREAD_VARIABLES} == {"4"}


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (None, "cannot be imported"),
        ({"__version__": "0.10.0"}, "DOLFINx 0.10.0"),
        ({"__version__": "0.110.0"}, "DOLFINx 0.110.0"),
        ({"default_scalar_type": np.complex128}, "complex-valued"),
        ({"default_scalar_type": np.float32}, "float32"),
        ({"has_petsc4py": False}, "without petsc4py"),
    ],
)
def test_a_dolfinx_that_cannot_serve_is_refused(fresh, monkeypatch, build, cause):
    good = {"__version__": "0.11.0", "default_scalar_type": np.float64, "has_petsc4py": True}
    monkeypatch.setitem(sys.modules, "dolfinx", build and SimpleNamespace(**good | build))
    with pytest.raises(InputError, match=f"{cause}.*pip install"):
        runtime.prepare()


def test_elements_load_no_mpi():
    code = """
from streamhhj.elements import *
import streamhhj.runtime, sys
print([name for name in ("mpi4py", "dolfinx", "petsc4py") if name in sys.modules])
"""
    run = python(code, HOME=os.environ.get("HOME", "/"))
    assert run.stdout.strip() == "[]", run.stderr
