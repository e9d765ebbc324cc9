"""Every example runs, and asserts a number."""

import ast
import subprocess
import sys

import pytest
from ranks import ROOT


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_example(path, tmp_path):
    assert any(isinstance(node, ast.Assert) for node in ast.walk(ast.parse(path.read_bytes())))
    run = subprocess.run(
        [sys.executable, path], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0, run.stdout + run.stderr
