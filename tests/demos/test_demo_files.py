"""The demos' files fit together, and can be handed over."""

import tomllib

import pytest

from streamhhj import demos, read_mesh
from streamhhj.errors import InputError


@pytest.mark.parametrize("name", demos.DEMOS)
def test_copy_has_a_mesh_with_the_groups_of_the_case(tmp_path, name):
    case = tomllib.loads(demos.copy(name, tmp_path).read_text())
    domain = read_mesh(tmp_path / case["mesh"]["file"])
    assert domain.names.keys() == case["boundaries"].keys()


def test_copy_keeps_an_edited_case(tmp_path):
    case = demos.copy(demos.DEFAULT, tmp_path)
    assert demos.copy(demos.DEFAULT, tmp_path) == case
    case.write_text("mine")
    with pytest.raises(InputError, match="is not the demo's"):
        demos.copy(demos.DEFAULT, tmp_path)
    assert case.read_text() == "mine"
