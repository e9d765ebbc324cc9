"""Meshes, data and comparisons that the tests of the solver share."""

import numpy as np
from mpi4py import MPI
from shuffled import grid, shuffled

COMM = MPI.COMM_WORLD
SWIRL = {2: ["y*y - x", "x*y*y + 1"], 3: ["y*z + y*y", "1 - x*z*z", "x*y*y"]}


def cube(*counts, keep=None, seed=0, bend=None):
    """A shuffled, perturbed mesh of the unit square or cube, or of the boxes that `keep` takes."""
    return shuffled(*grid(*counts, keep=keep), seed=seed, bend=bend)


def side(axis, value):
    return lambda x: np.isclose(x[axis], value)


def largest(values):
    return COMM.allreduce(float(np.abs(values).max(initial=0)), op=MPI.MAX)


def difference(found, expected):
    """Between two Functions of one element, relative to the second."""
    assert found.ufl_element() == expected.ufl_element()
    return largest(found.x.array - expected.x.array) / largest(expected.x.array)


def rates(coarse, fine, ratio=2):
    return {key: np.log(coarse[key] / fine[key]) / np.log(ratio) for key in coarse}


def assert_papers_rates(coarse, fine, degree, ratio=2, slack=0.3):
    for key, rate in rates(coarse, fine, ratio).items():
        assert rate > degree - (key != "velocity_l2") - slack, (key, rate)
