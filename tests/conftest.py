import os
import time

from streamhhj import runtime

runtime.prepare()


def pytest_runtest_logreport(report):
    """On several ranks a failure ends the job: the others might wait for this one for ever."""
    from mpi4py import MPI

    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(2, f"\n{report.nodeid} failed:\n{report.longreprtext}\n".encode())
        time.sleep(1)  # for the launcher to pass that on
        MPI.COMM_WORLD.Abort(1)
