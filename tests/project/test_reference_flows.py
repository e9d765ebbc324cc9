"""Coarse versions of the Navier-Stokes benchmarks, and the script that runs the fine ones.

The cases and reference values are the script's. `meshes/generate.py --demos` makes the meshes.
"""

import importlib

import pytest
from ranks import ROOT

from streamhhj import read_mesh

MESHES = ROOT / "tests" / "data"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "benchmarks")
    return importlib.import_module("reference_flows")


def assert_within(result, bounds):
    """`bounds` are on the relative deviations of the first quantities, in order."""
    flow, quantities = result
    assert flow.divergence < 1e-10
    for quantity, bound in zip(quantities[: len(bounds)], bounds, strict=True):
        assert quantity.deviation < bound, quantity


def test_cavity_at_reynolds_number_1000(script):
    result = script.cases.cavity_1000(read_mesh(MESHES / "cavity.msh.gz"), degree=5)
    assert_within(result, [1e-3, 1e-4, 1e-4])


@pytest.mark.parallel
def test_steady_cylinder(script):
    result = script.cases.cylinder_2d1(read_mesh(MESHES / "cylinder.msh.gz"), degree=5)
    assert_within(result, [1e-4, 2e-2, 1e-2])


@pytest.mark.slow
def test_cylinder_in_time(script):
    """Up to the greatest drag. The lift needs a finer mesh, and is left to the benchmark."""
    result = script.cases.cylinder_2d3(
        read_mesh(MESHES / "cylinder.msh.gz"), degree=4, step=0.002, end=4
    )
    assert_within(result, [1e-2])


@pytest.mark.slow
def test_cylinder_in_3d(script):
    result = script.cases.cylinder_3d1z(read_mesh(MESHES / "cylinder_3d.msh.gz"), degree=3)
    assert_within(result, [3e-2])


@pytest.mark.slow
def test_script_tells_a_miss_by_its_status(script, capsys):
    assert script.main(["duct"]) == 0
    assert "MISSED" not in capsys.readouterr().out
    assert script.main(["duct", "--set", "degree=2"]) == 1
    assert "MISSED" in capsys.readouterr().out


def test_script_says_that_it_cannot_mesh(script, capsys, tmp_path):
    assert script.main(["bearing", "--gmsh-python", str(tmp_path / "missing")]) == 1
    assert "takes a Python that has the gmsh package" in capsys.readouterr().err
