"""The commands, from their arguments to their files and exit statuses."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from mpi4py import MPI
from ranks import mpirun

from streamhhj import __version__
from streamhhj.cli import main

WORLD = MPI.COMM_WORLD

CHANNEL = """
mesh.box = { size = [2, 1], cells = [4, 2] }
fluid.viscosity = 0.5
parameters.U = 1.5
boundaries.left = { type = "velocity", value = ["4*U*y*(1 - y)", 0] }
boundaries.outlet = { type = "pressure", where = "x > 2 - 1e-9" }
boundaries.walls = { type = "wall", tags = ["3", "top"] }
probes.middle = [1, 0.5]
exact = { velocity = ["4*U*y*(1 - y)", 0], pressure = "4*U*(2 - x)" }
"""
IN_TIME = [
    *("--set", "time={step=1e-3, end=3e-3, write_every=0.01}"),
    *("--set", "fluid.inertia=true"),
    *("--set", "boundaries.left.value=[sin(9*t)*y*(1 - y)^2, 0]"),
]


@pytest.fixture
def case(tmp_path):
    if WORLD.rank == 0:
        (tmp_path / "case.toml").write_text(CHANNEL)
    return WORLD.bcast(tmp_path / "case.toml")


@pytest.fixture
def run(capsys):
    """Run a command in this process. Gives its status and what all ranks printed."""

    def run(*words):
        status = main(list(map(str, words)))
        printed = WORLD.allgather(tuple(capsys.readouterr()))
        return status, "".join(out for out, _ in printed), "".join(err for _, err in printed)

    return run


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def history(folder):
    with open(folder / "history.csv", newline="") as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parallel
def test_version_and_help_are_printed_once(run):
    assert run("--version") == (0, f"streamhhj {__version__}\n", "")
    status, out, _ = run("solve", "--help")
    assert (status, out.count("usage:")) == (0, 1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "name a command"),
        ("slove", "invalid choice"),
        ("solve CASE -ksp_view", "follow `--`"),
        ("solve CASE -- --set a=1", "no PETSc option"),
        ("solve CASE.missing", "Cannot read the case file"),
        ("solve CASE --set fluid.viscocity=1", "Did you mean viscosity"),
        ("solve CASE --set fluid.viscosity=-1", "fluid.viscosity"),
        ("solve CASE --set fluid.viscosity=nan", "fluid.viscosity"),
        ("solve CASE --set fluid.force=[0,0,1]", "fluid.force has 3"),
        ("solve CASE --set fluid.force=[0,sqrt(1.9-x)]", "fluid.force[1] is not finite"),
        ("solve CASE --set fluid.force=[0,__import__(os)]", "unknown function"),
        ("solve CASE --set fluid.drag=DEEP", "limit"),
        ("solve CASE --set exact.pressure=log(1.7-x)", "exact.pressure is not finite"),
        ("solve CASE --set method.degree=99", "method.degree"),
        ("solve CASE --set format=2", "newer"),
        ("solve CASE --set mesh.file=absent.msh", "absent.msh"),
        ("solve CASE --set probes.far=[3,0.5]", "far"),
        ("solve CASE --set boundaries.walls.tags=[77]", "77"),
        ("solve CASE -o CASE/results", "case.toml"),
        ("solve CASE --restart", "steady"),
        ("solve CASE --restart --set time={step=1,end=2}", "no checkpoint"),
        ("inspect CASE.msh", "case.toml.msh"),
        ("demo cavty", "Did you mean cavity"),
        ("convergence --dim 2 --degree 1 --n 2", "--degree"),
        ("convergence --dim 2 --degree 2 --n 0", "--n"),
        ("convergence --dim 2 --degree 2 --n 2 --viscosity nan", "--viscosity"),
        ("convergence --dim 3 --degree 2 --n 2 --formulation hhj", "2D"),
        ("convergence --dim 2 --degree 2 --n 2 --json CASE/a.json", "cannot write"),
    ],
)
def test_refusal_is_one_message_and_writes_nothing(run, case, words, message):
    words = words.replace("DEEP", "(" * 999 + "1" + ")" * 999).split()
    status, _, err = run(*(word.replace("CASE", str(case)) for word in words))
    assert status == 2
    assert err.startswith("error: ") and err.count("\n") == 1 and message in err
    assert list(case.parent.iterdir()) == [case]


def test_debug_shows_the_traceback(run, case):
    status, _, err = run("solve", case, "--set", "method.degree=1", "--debug")
    assert status == 2 and "Traceback" in err


def test_inspect(run, case):
    status, out, _ = run("inspect", case)
    assert status == 0 and "16" in out and "bottom" in out


def test_demo_hands_over_a_case_that_can_be_read(run, tmp_path):
    assert "(default)" in run("demo", "--list")[1]
    assert run("demo", "--copy", tmp_path)[0] == 0
    (copy,) = tmp_path.glob("*.toml")
    assert run("inspect", copy)[0] == 0


def test_solve_gives_poiseuille_flow(run, case):
    status, out, err = run("solve", case, "--set", "parameters.U=3")
    assert (status, err) == (0, "")
    result = summary(case.parent / "results")
    assert result["boundaries"]["outlet"]["flux"] == pytest.approx(2, rel=1e-10)
    assert result["probes"]["middle"]["pressure"] == pytest.approx(12, rel=1e-8)
    assert max(result["errors"].values()) < 1e-8
    seconds = result["seconds"]
    assert min(seconds["mesh"], seconds["output"]) > 0
    assert seconds["total"] >= seconds["mesh"] + seconds["solve"] + seconds["output"]
    assert "outlet" in out and "middle" in out and "flow.png" in out


def test_solve_that_does_not_converge_writes_nothing(case):
    words = ["--set", "method.solver=iterative", "--set", "mesh.refine=2", "--quiet"]
    words += ["--", "-stream_ksp_max_it", "1", "-read_by_nothing"]
    job = mpirun(2, "-m", "streamhhj", "solve", case, *words, timeout=120)
    assert (job.returncode, job.stdout, job.stderr.count("\n")) == (3, "", 1), job.stderr
    assert not (case.parent / "results").exists()


def test_bare_petsc_options_reach_the_solver_and_stray_ones_are_named(case):
    words = ["--set", "method.solver=iterative", "-q", "--", "-ksp_converged_reason", "-stray"]
    job = mpirun(1, "-m", "streamhhj", "solve", case, *words, timeout=120)
    assert job.returncode == 0 and "streamhhj_stream_ solve converged" in job.stdout
    assert job.stderr.startswith("warning: PETSc did not read -stray.")


def test_convergence_prints_and_writes_the_rates(run, tmp_path):
    words = ["--dim", 2, "--degree", 3, "--n", 8, 16, "--json", tmp_path / "runs.json"]
    status, out, _ = run("convergence", *words, "--plot", tmp_path / "runs.png")
    assert status == 0
    runs = json.loads((tmp_path / "runs.json").read_text())
    assert [each["cells"] for each in runs] == [128, 512]
    rates = [float(word) for word in out.splitlines()[-1].split()[3:10:2]]
    assert rates == pytest.approx([2, 2, 2, 3], abs=0.25)
    assert (tmp_path / "runs.png").read_bytes().startswith(b"\x89PNG")


def test_convergence_compares_with_the_paper(run):
    status, out, _ = run("convergence", "--dim", 3, "--degree", 2, "--n", 4, "--paper-quadrature")
    assert status == 0 and "2.43070e-03" in out
    assert 0 < float(out.split()[-1]) < 1e-4


FAIL_ON = """
import sys
from mpi4py import MPI
from streamhhj.cli.failure import guarded

def command():
    if str(MPI.COMM_WORLD.rank) in sys.argv[1]:
        raise KeyError("lost")
    MPI.COMM_WORLD.Barrier()
    return 0

sys.exit(guarded(command, debug=False))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "failing"), [(2, "1"), (3, "12")])
def test_error_on_some_ranks_ends_the_job_with_one_message(ranks, failing):
    job = mpirun(ranks, "-c", FAIL_ON, failing, timeout=60)
    assert job.returncode == 1
    assert job.stderr.count("KeyError") == 1 and "Traceback" not in job.stderr


# The command, but its last rank sends a signal during step 20.
SIGNALLED = """
import os, sys
from streamhhj.cli import console, main

def update(self, done, text):
    if done == 20 and console.world().rank == console.world().size - 1:
        os.kill(os.getpid(), int(sys.argv[1]))

console.ProgressBar.update = update
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.slow
def test_stopped_and_killed_runs_go_on_to_the_same_end(run, case, tmp_path):
    # The young boundary layer needs that degree.
    words = ["solve", case, *IN_TIME, "--set", "time.end=0.03", "--set", "method.degree=7", "-o"]
    assert run(*words, tmp_path / "whole")[0] == 0
    expected = history(tmp_path / "whole")
    assert [row["t"] for row in expected] == pytest.approx([1e-3 * i for i in range(1, 31)])

    for number, saved_at in ((signal.SIGTERM, "0.021"), (signal.SIGKILL, "0.016")):
        folder = tmp_path / number.name
        every = ["--set", "time.checkpoint_every=0.008"]
        job = mpirun(2, "-c", SIGNALLED, int(number), *words, folder, *every, timeout=120)
        assert (job.returncode == 0) == (number == signal.SIGTERM), job.stderr
        assert not (folder / "summary.json").exists()

        status, out, err = run(*words, folder, "--restart")
        assert (status, err) == (0, "") and f"from t = {saved_at}," in out
        for row, whole in zip(history(folder), expected, strict=True):
            assert row == pytest.approx(whole, rel=1e-9, abs=1e-9)
        ends = [summary(each)["velocity_l2"] for each in (folder, tmp_path / "whole")]
        assert ends[0] == pytest.approx(ends[1], rel=1e-9)


@pytest.mark.slow
def test_sigterm_to_the_launcher_stops_at_a_checkpoint(case):
    folder = case.parent / "results"
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    if "HYDRA" not in subprocess.run([launcher, "--version"], capture_output=True).stdout.decode():
        pytest.skip("other launchers than MPICH's kill their ranks soon after SIGTERM")
    command = [launcher, "-n", "2", sys.executable, "-m", "streamhhj", "solve", case, *IN_TIME]
    with subprocess.Popen([*command, "--set", "time.end=999"], stderr=subprocess.PIPE) as job:
        deadline = time.monotonic() + 120
        while job.poll() is None and time.monotonic() < deadline:
            if (folder / "checkpoint.bin").exists():
                break
            time.sleep(0.05)
        job.terminate()
        try:
            err = job.communicate(timeout=60)[1].decode()
        finally:
            job.kill()
    assert job.returncode == 0
    assert err.count(f"SIGTERM at t = {history(folder)[-1]['t']:g} ") == 1


@pytest.mark.slow
def test_earlier_run_outlives_a_refused_run_and_keeps_its_checkpoint(run, case):
    words, folder = ["solve", case, *IN_TIME], case.parent / "results"
    assert run(*words)[0] == 0
    assert (folder / "series.pvd").read_text().count("<DataSet") == 2  # the start and the end
    before = contents(folder)

    assert run(*words, "--set", "fluid.force=[sqrt(-t), 0]")[0] == 2  # fails in its first step
    assert run(*words, "--set", "mesh.refine=1", "--restart")[0] == 2
    cut = case.parent / "cut.bin"
    cut.write_bytes(before[folder / "checkpoint.bin"][:-9])
    assert run(*words, "--restart", cut)[0] == 2
    assert contents(folder) == before

    status, _, err = run(*words, "--set", "fluid.viscosity=2")
    assert status == 0 and "--restart" in err
    assert (folder / "checkpoint.previous.bin").read_bytes() == before[folder / "checkpoint.bin"]
