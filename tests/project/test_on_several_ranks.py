"""Every test marked `parallel` runs again under mpirun.

The slow ones take 2 ranks: on 2 cores, 3 ranks are several times slower.
"""

import pytest
from ranks import ROOT, mpirun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "marks"), [(2, "parallel and slow"), (3, "parallel and not slow")]
)
def test_parallel_tests(ranks, marks):
    arguments = ["-m", "pytest", "-x", "-q", "-p", "no:cacheprovider", "-m", marks, "--slow"]
    run = mpirun(ranks, *arguments, cwd=ROOT, timeout=900)
    assert run.returncode == 0, run.stdout[-2000:] + run.stderr[-8000:]
