"""The set-up scripts say what is missing before they change anything."""

import os
import shutil
import subprocess
import sys

import pytest
from ranks import ROOT


@pytest.fixture
def checkout(tmp_path):
    """A checkout, in a folder with a space, whose command only reports how it was called."""
    folder = tmp_path / "a checkout"
    shutil.copytree(ROOT / "scripts", folder / "scripts")
    (folder / "streamhhj").mkdir()
    kept = ["pyproject.toml", "constraints.txt"]
    for name in kept + [f"streamhhj/{name}.py" for name in ("__init__", "errors", "runtime")]:
        shutil.copy(ROOT / name, folder / name)
    report = "import os, sys; os.write(1, f'{sys.argv[1:]}\\n'.encode())"
    (folder / "streamhhj/__main__.py").write_text(report)
    return folder


def run(checkout, *arguments, **variables):
    command = [checkout / "scripts/run", *arguments]
    options = {"cwd": checkout.parent, "env": os.environ | variables, "timeout": 120}
    return subprocess.run(command, capture_output=True, text=True, **options)


def test_an_importable_dolfinx_is_used_as_it_is(checkout):
    result = run(checkout, "-n", "2", "solve", "my case.toml", STREAMHHJ_PYTHON=sys.executable)
    assert result.stdout.splitlines() == ["['solve', 'my case.toml']"] * 2, result.stderr
    assert not list(checkout.glob(".venv*"))


@pytest.mark.parametrize(
    ("arguments", "variables", "cause"),
    [
        (["demo"], {"CC": "no-such-cc"}, "C compiler 'no-such-cc' was not found"),
        (["demo"], {"STREAMHHJ_PYTHON": "no-such-python"}, "Python 3.12 or later was not found"),
        (["-n", "demo"], {}, "-n needs a number"),
    ],
)
def test_what_is_missing_is_named(checkout, arguments, variables, cause):
    result = run(checkout, *arguments, **variables)
    assert result.returncode == 2
    assert cause in result.stderr
    assert not list(checkout.glob(".venv*"))
