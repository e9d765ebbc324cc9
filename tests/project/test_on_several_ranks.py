"""Every test marked `parallel` runs again under mpirun."""

import pytest
from ranks import ROOT, mpirun


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_parallel_tests(ranks):
    arguments = ["-m", "pytest", "-x", "-q", "-p", "no:cacheprovider", "-m", "parallel", "--slow"]
    run = mpirun(ranks, *arguments, cwd=ROOT, timeout=900)
    assert run.returncode == 0, run.stdout[-2000:] + run.stderr[-8000:]
