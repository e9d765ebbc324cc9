"""The manual's programs run, and its links lead somewhere."""

import re

import pytest
from ranks import ROOT, mpirun

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


EXAMPLES = ["python", "materials", "inertia", "porous", "adaptivity"]


@pytest.mark.parametrize(
    ("page", "ranks"), [("README.md", 2), *((f"docs/{name}.md", 1) for name in EXAMPLES)]
)
def test_the_example_runs(page, ranks, tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)
    assert "assert " in code
    run = mpirun(ranks, "-c", code, cwd=tmp_path)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
