"""The set-up scripts say what is missing before they change anything."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from ranks import ROOT

import streamhhj


@pytest.fixture
def checkout(tmp_path):
    """A checkout, in a folder with a space, whose command only reports how it was called."""
    folder = tmp_path / "a checkout"
    shutil.copytree(ROOT / "scripts", folder / "scripts")
    (folder / "streamhhj").mkdir()
    for name in ("pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, folder)
    for module in Path(streamhhj.__file__).parent.glob("*.py"):
        shutil.copy(module, folder / "streamhhj")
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


def test_a_dependency_below_its_bound_counts_as_missing(checkout):
    def has_dependencies():
        script = 'source scripts/environment.sh; has_dependencies "$0" ""'
        return subprocess.run(["bash", "-c", script, sys.executable], cwd=checkout).returncode == 0

    assert has_dependencies()
    project = checkout / "pyproject.toml"
    project.write_text(project.read_text().replace('"scipy>=1.', '"scipy>=999.'))
    assert not has_dependencies()


def test_each_dependency_has_a_lower_bound_which_conda_shares():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    conda = (ROOT / "environment.yml").read_text().replace("matplotlib-base", "matplotlib").split()
    for requirement in project["dependencies"]:
        assert ">=" in requirement and requirement in conda


def test_the_image_searches_no_working_folder():
    """An empty entry in a search path means the working folder, and the base image's have one."""
    for variable in ("PYTHONPATH", "LD_LIBRARY_PATH"):
        (path,) = re.findall(rf"\b{variable}=(\S*)", (ROOT / "Dockerfile").read_text())
        assert all(entry.startswith("/") for entry in path.split(":"))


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
