import os
import time

import pytest

from streamhhj import runtime

runtime.prepare()


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the tests marked slow too")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--slow"):
        return
    for item in items:
        if item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.skip(reason="needs --slow"))


def pytest_runtest_logreport(report):
    """On several ranks a failure ends the job: the others might wait for this one for ever."""
    from mpi4py import MPI

    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(2, f"\n{report.nodeid} failed:\n{report.longreprtext}\n".encode())
        time.sleep(1)  # for the launcher to pass that on
        MPI.COMM_WORLD.Abort(1)
