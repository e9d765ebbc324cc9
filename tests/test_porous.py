"""The permeability of meshes and images."""

import json

import numpy as np
import pytest
import tifffile
from mpi4py import MPI
from scipy import ndimage

from streamhhj import (
    Image,
    InputError,
    Pressure,
    Region,
    Stokes,
    Wall,
    box,
    demos,
    permeability,
    read_mesh,
)
from streamhhj.cli import main
from streamhhj.mesh.build import from_arrays
from streamhhj.solver.linear import LinearSolver

COMM = MPI.COMM_WORLD
DUCT = 0.035144253738788  # the flow rate of a unit square duct


def rock(shape, porosity=0.6, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1, mode="wrap")
    return noise < np.quantile(noise, porosity)


@pytest.mark.parallel
def test_a_square_array_of_cylinders():
    """Sangani and Acrivos (1982), at an area fraction of 0.3."""
    domain = read_mesh(demos.case_path("array").with_suffix(".msh.gz"), periodic=True, scale=2)
    result = permeability(domain)
    assert result.porosity == pytest.approx(0.7, rel=1e-5)
    assert result.tensor == pytest.approx(4 / 102.90 * np.eye(2), abs=2e-3 * 4 / 102.9)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("shape", [(12, 15), (5, 6, 7)])
def test_the_tensor_is_symmetric_and_the_same_if_rolled_or_tiled(shape, solver):
    image, axes = rock(shape, 0.7), tuple(range(len(shape)))
    tensor = permeability(Image(image), degree=2, solver=solver).tensor
    size = abs(tensor).max()
    assert np.linalg.eigvalsh(tensor).min() > 0.01 * size
    assert abs(tensor - tensor.T).max() < 1e-7 * size
    for other in (np.roll(image, 3, axes), np.tile(image, (2, 1, 1)[: len(shape)])):
        assert (
            abs(permeability(Image(other), degree=2, solver=solver).tensor - tensor).max()
            < 1e-7 * size
        )
    alone = permeability(Image(image, comm=MPI.COMM_SELF), degree=2, solver=solver)
    assert abs(alone.tensor - tensor).max() < 1e-7 * size


@pytest.mark.parallel
def test_a_slanted_slit_gives_its_exact_tensor(caplog):
    """The cells of a unit square with 0 < y - x < 1/4, modulo 1, which are two pieces."""

    def is_solid(x):
        return (x[1] - x[0]) % 1 > 0.25

    regions = {"rock": Region(where=is_solid, solid=True)}
    result = permeability(box([1, 1], [8, 8]), regions=regions)
    along = 0.25 * (0.25 / 2**0.5) ** 2 / 12
    assert result.tensor == pytest.approx(along / 2 * np.ones((2, 2)), rel=1e-9)
    assert result.principal_values == pytest.approx([along, 0], abs=1e-15)
    assert result.principal_axes[0] == pytest.approx([0.5**0.5] * 2)
    assert result.porosity == pytest.approx(0.25)
    assert "no path leads that way" in caplog.text


@pytest.mark.parallel
def test_a_sheared_cell_has_its_own_volume():
    points = [[x + y / 2, y] for y in (0, 0.5) for x in (0, 1, 2)]
    cells = [[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]]
    result = permeability(from_arrays(COMM, points, cells).periodic([[2, 0]]))
    assert result.tensor == pytest.approx(np.diag([0.25 / 12, 0]))
    assert result.blocked == {"y": "the mesh is not periodic in y"}


@pytest.mark.parallel
@pytest.mark.parametrize("sealed", [False, True])
def test_closed_pores_count_in_the_porosity_alone(sealed, caplog):
    image = np.zeros((6, 7, 3), dtype=bool)  # z, y, x
    image[1:3, 1:3, :] = True  # a duct along x
    image[3, 3, 1] = image[4, 4, 1] = True  # which these touch along edges
    result = permeability(Image(image, spacing=0.5), degree=5, sealed=sealed)
    assert result.porosity == pytest.approx(image.mean())
    assert result.summary()["cells"] == 6 * 12
    assert result.tensor[0, 0] == pytest.approx(DUCT / (3 * 3.5), rel=2e-4)
    assert not result.tensor[:, 1:].any()
    assert list(result.blocked) == ["y", "z"] and "along y is zero: no path" in caplog.text


@pytest.mark.parallel
def test_pores_that_touch_at_corners_let_nothing_through():
    result = permeability(Image(np.eye(4, dtype=bool)))
    assert not result.tensor.any() and result.porosity == 0.25
    assert list(result.blocked) == ["x", "y"]


@pytest.mark.parallel
def test_a_pore_that_reaches_both_sides_need_not_cross_a_period():
    image = np.zeros((6, 4), dtype=bool)
    image[1, :2] = image[1:4, 1] = image[3, 1:] = True
    assert not permeability(Image(image)).tensor.any()
    assert permeability(Image(image), sealed=True).tensor[0, 0] > 0


def test_all_directions_share_one_solver(monkeypatch):
    made, original = [], LinearSolver.__init__
    monkeypatch.setattr(LinearSolver, "__init__", lambda *a: made.append(original(*a)))
    permeability(Image(rock((5, 5, 5))), degree=2, solver="iterative")
    assert len(made) == 1


@pytest.mark.slow
def test_the_steps_in_a_rock_are_few():
    result = permeability(Image(rock((20, 20, 20), 0.35)), degree=2, solver="iterative")
    assert max(result.summary()["iterations"].values()) <= 45


@pytest.mark.parallel
def test_an_image_serves_as_any_mesh():
    image = np.ones((4, 6), dtype=bool)
    image[0] = False
    boundaries = {"left": Pressure(12), "right": Pressure(0), ("walls", "top"): Wall()}
    flow = Stokes(Image(image, spacing=[1 / 6, 1 / 3]).domain(), viscosity=1, boundaries=boundaries)
    assert flow.solve().flux("right") == pytest.approx(1)


def save(folder, kind, values):
    """The file's path, and the arguments that it needs."""
    path, more = folder / f"image.{kind.split()[0]}", {}
    if kind == "npy":
        np.save(path, np.asfortranarray(values))
    elif kind == "raw":
        values.astype(">u2").tofile(path)
        more = {"shape": values.shape, "dtype": ">u2"}
    elif kind == "tif":
        tifffile.imwrite(path, values, photometric="minisblack", compression="zlib")
    elif kind == "tif as colours":
        tifffile.imwrite(path, values, photometric="rgb", planarconfig="separate")
    elif kind == "tif of ImageJ":
        tifffile.imwrite(path, values, imagej=True, truncate=True)
    elif kind == "tif page by page":
        for layer in values:
            tifffile.imwrite(path, layer, append=True)
    else:
        path.mkdir()
        for number, layer in enumerate(values, start=9):
            tifffile.imwrite(path / f"slice{number}.tif", layer)
    return path, more


@pytest.mark.parallel
@pytest.mark.parametrize(
    "kind", ["npy", "raw", "tif", "tif as colours", "tif of ImageJ", "tif page by page", "folder"]
)
def test_every_format_has_x_as_its_last_axis(kind, tmp_path):
    values = np.full((3, 5, 6), 200, dtype=np.uint8)
    values[2, 1, :] = 7
    path, more = COMM.bcast(save(tmp_path, kind, values) if COMM.rank == 0 else None)
    mesh = Image(path, fluid="0:100", **more).domain(periodic=True).mesh
    x = np.vstack(COMM.allgather(mesh.geometry.x))
    assert (x.min(axis=0).tolist(), x.max(axis=0).tolist()) == ([0, 1, 2], [6, 2, 3])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("values", "arguments", "message"),
    [
        (np.arange(4).reshape(2, 2), {}, "the values 0, 1, 2, 3. Say which are `fluid`"),
        (np.arange(100).reshape(5, 20), {}, r"10, 11, \.\.\. up to 99"),
        (np.eye(3), {"fluid": 255}, "No voxel has .* 255. The values are 0, 1"),
        (np.eye(3), {"fluid": "dark"}, "a value, several, or a range"),
        (np.eye(3), {"spacing": [1, 2, 3]}, "one positive size, or 2"),
        (np.full((2, 2), np.nan), {}, "not finite"),
        (np.ones(4), {}, "in 2D or 3D"),
        (__file__, {}, "need a shape"),
        (__file__, {"shape": (2, 2)}, r"the shape \(2, 2\) of uint8 has 4"),
    ],
)
def test_unclear_images_are_refused(values, arguments, message):
    with pytest.raises(InputError, match=message):
        Image(values, **arguments)


def test_an_image_with_no_solid_is_refused():
    with pytest.raises(InputError, match="without any wall or drag"):
        permeability(Image(np.ones((3, 3), dtype=bool)))


def test_the_command_takes_an_image_or_its_case_file(tmp_path, capsys):
    image = np.full((5, 4), 255, dtype=np.uint8)
    image[1:3] = 0
    image.tofile(tmp_path / "slit.raw")
    case = tmp_path / "case.toml"
    case.write_text('mesh.image = {file = "slit.raw", shape = [5, 4], spacing = 2e-6, fluid = 0}')
    options = ["--shape", "5", "4", "--spacing", "2e-6", "--fluid", "0", "--refine", "1"]
    for words in ([tmp_path / "slit.raw", *options], [case], [case, "--sealed"]):
        assert main(["permeability", *map(str, words), "-o", str(tmp_path / "out")]) == 0
        summary = json.loads((tmp_path / "out" / "summary.json").read_text())
        exact = np.diag([0.4 * 4e-6**2 / 12, 0])
        assert np.array(summary["permeability"]) == pytest.approx(exact, rel=1e-8, abs=1e-22)
        assert summary["porosity"] == pytest.approx(0.4)
        assert (tmp_path / "out" / "flow.png").exists()
        assert "along y is zero" in capsys.readouterr().err


def test_the_command_replaces_earlier_results_with_a_zero(tmp_path):
    for number, image in enumerate([rock((8, 8), 0.8), np.eye(4, dtype=bool)]):
        np.save(tmp_path / "image.npy", image)
        assert main(["permeability", str(tmp_path / "image.npy"), "-o", str(tmp_path)]) == 0
        assert (tmp_path / "flow.png").exists() == (number == 0)
    assert json.loads((tmp_path / "summary.json").read_text())["permeability"] == [[0, 0], [0, 0]]
