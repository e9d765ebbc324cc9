"""Each demo gives a number that stands against a reference, a balance law or a finer run.

A finer run is the same demo with `--set method.degree=K`, and each test names its K.
"""

import json

import pytest
from pytest import approx

from streamhhj import demos
from streamhhj.cli import main


@pytest.fixture
def run(tmp_path, capsys):
    """Run a demo as a user does, and return its summary."""

    def summary_of(name, *settings):
        options = [word for setting in settings for word in ("--set", setting)]
        assert main(["demo", name, "-o", str(tmp_path), *options]) == 0
        assert (tmp_path / "flow.png").read_bytes().startswith(b"\x89PNG")
        assert "warning" not in capsys.readouterr().err
        summary = json.loads((tmp_path / "summary.json").read_text())
        assert summary["divergence"] < 1e-10
        return summary

    return summary_of


def test_every_demo_has_a_test_here():
    assert {f"test_{name.replace('-', '_')}" for name in demos.DEMOS} <= globals().keys()


def test_porous(run):
    summary = run("porous")
    flux = summary["boundaries"]["outlet"]["flux"]
    assert summary["dissipation"] == approx(10 * flux, rel=1e-7, abs=0)  # the pressure's work
    assert flux == approx(9.204317e-7, rel=1e-3, abs=0)  # degree 6


def test_cavity(run):
    """Against the values of a method that is not finite elements."""
    psi = {name: probe["stream_function"] for name, probe in run("cavity")["probes"].items()}
    assert psi["centre"] == approx(-0.058951155592, rel=1e-5)
    assert psi["main_eddy"] == approx(-0.100076266419, rel=1e-5)
    assert psi["corner_eddy"] == approx(2.22757e-6, rel=1e-3)


def test_cylinder(run):
    boundaries = run("cylinder")["boundaries"]
    assert boundaries["outlet"]["flux"] == approx(2 / 3 * 0.3 * 0.41, rel=1e-12)
    assert boundaries["cylinder"]["force"][0] == approx(0.006284848, rel=1e-5)  # degree 7


def test_bearing(run):
    """Against the exact solution."""
    summary = run("bearing")
    shaft, probes = summary["boundaries"]["shaft"], summary["probes"]
    assert shaft["force"] == approx([13.8336642416, 0], abs=1e-4)
    assert shaft["torque"] == approx(-20.023919863, rel=1e-5)
    flux = probes["on_shaft"]["stream_function"] - probes["on_housing"]["stream_function"]
    assert flux == approx(0.295145249242, rel=1e-5)


@pytest.mark.slow
def test_branch(run):
    summary = run("branch")
    flux = {name: boundary["flux"] for name, boundary in summary["boundaries"].items()}
    assert summary["sections"]["downstream"]["flux"] == approx(flux["outlet"], rel=1e-11)
    assert flux["inlet"] == approx(-1, abs=1e-12)
    assert flux["outlet"] + flux["branch"] == approx(1, abs=1e-12)
    assert flux["branch"] == approx(0.249777, rel=2e-3)  # degree 4


@pytest.mark.slow
def test_ring(run):
    force = {name: boundary["force"][0] for name, boundary in run("ring")["boundaries"].items()}
    assert force["ring"] == approx(-force["inlet"], rel=1e-6)  # the walls and outlet bear none
    assert force["ring"] == approx(28.3618, rel=5e-3)  # degree 4


@pytest.mark.slow
def test_cavity_1000(run):
    """At a lower degree, against the values quoted from Botella and Peyret (1998)."""
    probes = run("cavity-1000", "method.degree=3")["probes"]
    assert probes["main_eddy"]["stream_function"] == approx(-0.1189366, rel=2e-3)
    assert probes["least_u"]["velocity"][0] == approx(-0.3885698, rel=5e-3)
    assert probes["greatest_v"]["velocity"][1] == approx(0.3769447, rel=5e-3)


@pytest.mark.slow
def test_vortex_street(run):
    """Its start only, before any vortex is shed."""
    summary = run("vortex-street", "time.end=0.3")
    assert summary["time"] == approx(0.3)
    drag = summary["boundaries"]["cylinder"]["force"][0]
    assert drag == approx(0.133631, rel=5e-3)  # degree 5, with a quarter of the step


@pytest.mark.slow
def test_vessel(run):
    boundaries = run("vessel")["boundaries"]
    share = -boundaries["branch"]["flux"] / boundaries["inlet"]["flux"]
    assert share == approx(0.11584, rel=2e-2)  # degree 4


def test_sinking_block(run):
    summary = run("sinking-block")
    block = summary["regions"]["block"]
    work = -100 * block["volume"] * block["mean_velocity"][1]  # of its excess weight
    assert summary["viscous_dissipation"] == approx(work, rel=1e-3)
    assert block["mean_velocity"][1] == approx(-0.219598, rel=2e-3)  # degree 5


@pytest.mark.slow
def test_narrowing(run):
    summary = run("narrowing")
    assert summary["sections"]["throat"]["flux"] == approx(2.4e-4, rel=1e-10)
    assert summary["boundaries"]["inlet"]["mean_pressure"] == approx(17.7434, rel=2e-3)  # degree 5


@pytest.mark.slow
def test_step(run, tmp_path):
    summary = run("step")
    assert summary["error_estimate"] <= 5e-3 and (tmp_path / "adapt.png").exists()
    assert summary["boundaries"]["inlet"]["mean_pressure"] == approx(3.74489, rel=2e-4)  # degree 6


def test_array(run):
    summary = run("array")
    assert summary["mean_velocity"] == approx([0.4, 0.15])
    weight = [0.7 * each for each in summary["driving_force"]]
    assert summary["boundaries"]["cylinder"]["force"] == approx(weight, rel=1e-4)
