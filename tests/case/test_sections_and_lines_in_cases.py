"""[sections] and [lines], from a case file to the report and the results."""

import csv
import json

import pytest
from pytest import approx

from streamhhj.cli import main

CHANNEL = r"""
mesh.box = { size = [2, 1], cells = [4, 2] }
fluid = { viscosity = 1, density = 3 }
parameters.mid = 0.5
boundaries.left = { type = "velocity", value = ["6*y*(1 - y)", 0] }
boundaries.right.type = "pressure"
boundaries."wall\n\u001b[2J" = { type = "wall", rest = true }
probes."a\rb" = [1, 0.5]
sections.right = {}
sections.Throat = { point = [1, "mid"], normal = [1, 1] }
lines.centre = { from = ["mid", 0], to = ["mid", 1] }
"""


@pytest.fixture
def solve(tmp_path):
    (case := tmp_path / "case.toml").write_text(CHANNEL)
    return lambda *settings: main(["solve", str(case), *(f"--set={each}" for each in settings)])


def table(path):
    with open(path, newline="") as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


def test_steady(solve, tmp_path, capsys):
    assert solve("lines.centre.points=5", "sections.Throat.normal=[-1, 1]", "fluid.inertia=on") == 0
    summary = json.loads((tmp_path / "results/summary.json").read_text())
    assert summary["sections"]["Throat"] == approx(
        {"area": 2**0.5, "flux": -1, "mean_pressure": 12}
    )
    assert summary["reynolds"] == approx({"number": 6, "speed": 1, "length": 2})
    middle = table(tmp_path / "results/centre.csv")[2]
    assert list(middle.values()) == approx([0.5, 0.5, 0, 0.5, 1.5, 0, 0, 18], abs=1e-7)
    assert (tmp_path / "results/centre.png").read_bytes().startswith(b"\x89PNG")
    out = capsys.readouterr().out
    assert "Newton step" in out and "Reynolds  6 = density x mean speed (1) x hydraulic" in out
    assert r"wall\n\x1b[2J" in out and r"a\rb" in out and not {"\r", "\x1b"} & set(out)


def test_in_time(solve, tmp_path):
    assert solve("time={step=0.1, end=0.2, initial=['6*y*(1 - y)', 0]}") == 0
    for row in table(tmp_path / "results/history.csv"):
        assert (row["Throat.flux"], row["sections.right.flux"]) == approx((1, 1))
        assert [row[f"wall\n\x1b[2J.{key}_shear"] for key in ("mean", "max")] == approx([6, 6])
        assert row["a\rb.pressure"] == approx(12) and "left.mean_shear" not in row


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("sections.far={point=[3, 0], normal=[1, 0]}", "section 'far' misses"),
        ("sections.neck={}", "the tag 'neck'"),
        ("sections.a.point=[1, 0]", "sections.a.normal is missing"),
        ("sections.Throat.tags=[1]", "both tags and point"),
        ("sections.Throat.normal=[1, 0, 0]", "3 components"),
        ("lines.centre.points=1e9", "from 2 to 100000"),
        ("lines.centre.to=[0.5, 0]", "ends where it starts"),
        ("lines.far={from=[5, 0], to=[5, 1]}", "no point in the domain"),
        ("lines.flow={from=[0, 0], to=[1, 1]}", "another name"),
    ],
)
def test_refusal_comes_before_the_solve(solve, tmp_path, capsys, setting, message):
    assert solve(setting) == 2
    out, err = capsys.readouterr()
    assert message in err and "Solving" not in out
    assert not (tmp_path / "results").exists()
