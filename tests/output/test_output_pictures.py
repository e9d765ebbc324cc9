"""What the pictures show: the raster, the cut and the streamlines."""

import io

import numpy as np
import pytest
from flows import cube
from matplotlib.axes import Axes
from matplotlib.image import imread
from mpi4py import MPI
from stand_ins import shuffled_box, stand_in

from streamhhj import Slip, Stokes, Wall
from streamhhj.errors import InputError
from streamhhj.output import convergence_plot, picture, streamlines, write_results
from streamhhj.output.raster import Grid, sample
from streamhhj.output.sampling import SampledFunction
from streamhhj.output.view import view_of
from streamhhj.output.wall_view import wall_view_of

COMM = MPI.COMM_WORLD


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "order"), [(2, 2), (2, 3), (3, 2)])
def test_raster_follows_curved_walls(dim, order):
    """The unit box with y moved by 0.8 x (1 - x), which second-order cells hold exactly."""

    def arch(x, sign=1):
        return x + sign * np.outer(np.eye(dim)[1], 0.8 * x[0] * (1 - x[0]))

    box = shuffled_box(dim, 2, order, arch)
    flow = stand_in(box, 4, pressure=lambda x: x[0] + 2 * x[1] - x[2])
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    middle = axes @ np.full(dim, 0.6)
    span = np.linspace(-1, 1, 90)
    grid = Grid(axes, middle[0] + span, middle[1] + span, middle[-1])
    image = COMM.bcast(sample(grid, [SampledFunction(flow.pressure)])).ravel()
    x = grid.points(*np.indices((90, 90)).reshape(2, -1)).T
    depth = 0.5 - np.abs(arch(x, -1) - 0.5).max(axis=0)
    assert (depth > 0).sum() > 1000
    assert np.isnan(image[depth < -1e-3]).all()
    np.testing.assert_allclose(image[depth > 0], ([1, 2, -1][:dim] @ x)[depth > 0], atol=1e-6)


@pytest.mark.parallel
def test_cut_lies_along_an_oblique_flow():
    turn = np.linalg.qr(np.random.default_rng(3).normal(size=(3, 3)))[0]
    duct = shuffled_box(3, 3, shape=lambda x: turn @ (x * [[12], [1], [0.8]]))
    flow = stand_in(duct, 2, velocity=lambda x: np.outer(turn[:, 0], 1 + 0 * x[0]))
    view = COMM.bcast(view_of(flow))
    assert abs(view.grid.axes[0] @ turn[:, 0]) == pytest.approx(1)
    assert np.isfinite(view.speed).mean() > 0.95
    np.testing.assert_allclose(np.nanmin(np.abs(view.velocity[..., 0])), 1)


@pytest.mark.parallel
def test_contours_are_used_only_if_psi_gives_the_velocity():
    box = shuffled_box(2, 2, shape=lambda x: x * [[1], [0.01]])
    for source, usable in ((0, True), (0.1, False)):
        flow = stand_in(
            box,
            velocity=lambda x, source=source: np.stack([x[0] + source, -x[1]]),
            stream_function=lambda x: x[0] * x[1],
        )
        assert (COMM.bcast(view_of(flow)).stream_function is not None) == usable


def test_weak_eddies_get_their_own_contours():
    row, column = np.indices((200, 300))

    def eddy(at, radius):
        return np.maximum(1 - ((column - at[0]) ** 2 + (row - at[1]) ** 2) / radius**2, 0) ** 2

    main, eddies = streamlines.contours(5 + eddy((170, 100), 95) - 1e-6 * eddy((20, 20), 19))
    assert len(main) > 10
    assert len(eddies) == 4
    for line in eddies:
        np.testing.assert_allclose(line[:-1].mean(axis=0), 20, atol=0.3)


def test_picture_is_the_same_in_any_units():
    images = []
    for length, speed in ((1, 1), (1e-6, 1e-21), (1, 0)):
        box = shuffled_box(2, 2, 1, lambda x, a=length: a * x * [[40], [1]], MPI.COMM_SELF)
        flow = stand_in(
            box,
            velocity=lambda x, a=length, b=speed: b * np.stack([x[1] / a, 0 * x[0]]),
            stream_function=lambda x, a=length, b=speed: b * x[1] ** 2 / a / 2,
        )
        images.append(imread(io.BytesIO(picture.render(view_of(flow))))[60:200, 90:1280, :3])
    assert np.abs(images[0] - images[1]).mean() < 1e-3
    assert images[0][:20].mean() > 2 * images[0][-20:].mean()  # bright where it is fast
    assert np.ptp(images[2], axis=(0, 1)).max() == 0  # at rest


def test_traced_lines_follow_the_velocity_and_keep_apart():
    row, column = np.indices((200, 300))
    lines = streamlines.traced(np.stack([100.0 - row, column - 150.0], axis=-1))
    radii = [np.hypot(*(line - [150, 100]).T) for line in lines]
    assert max(map(np.ptp, radii)) < 1.5
    circles = np.sort([radius.mean() for radius in radii if 20 < radius.mean() < 95])
    assert len(circles) >= 4 and np.diff(circles).min() > 4


def test_3d_picture_needs_no_streamplot(tmp_path, monkeypatch):
    """Matplotlib 3.10's fails on `num_arrows=0`, and older ones have no such argument."""
    monkeypatch.delattr(Axes, "streamplot")
    write_results(
        tmp_path, stand_in(shuffled_box(3, 1, shape=lambda x: x * [[99], [1], [1]]), 2), {}
    )
    for name in ("flow.png", "walls.png"):
        assert imread(tmp_path / name)[..., :3].std() > 0.1


@pytest.mark.parallel
def test_wall_view_shows_the_near_side_or_else_the_obstacle():
    flow = stand_in(shuffled_box(3, 3, shape=lambda x: x * [[4], [2], [1]] - [[2], [1], [0.5]]), 2)
    view = COMM.bcast(wall_view_of(flow))
    assert not view.is_cut_away
    seen = np.isfinite(view.pressure)
    assert (view.nearness[seen].mean() > 0) and (np.diff(seen, axis=1).sum(axis=1) <= 2).all()
    # The pressure is x, which is affine in the column, the row and the nearness.
    place = np.column_stack([*np.nonzero(seen)[::-1], view.nearness[seen], np.ones(seen.sum())])
    slope, misfit, *_ = np.linalg.lstsq(place, view.pressure[seen])
    assert misfit < 1e-12
    np.testing.assert_allclose(slope[:3] / np.linalg.norm(slope[:3]), view.camera[:, 0])

    hollow = cube(3, 3, 3, keep=lambda *index: np.ravel(index).tolist() != [1, 1, 1])
    boundaries = {
        "core": Wall(where=lambda x: abs(x - 0.5).max(axis=0) < 0.4),
        "box": Slip(rest=True),
    }
    flow = Stokes(hollow, viscosity=1, degree=2, force=["y", 0, 0], boundaries=boundaries).solve()
    view = COMM.bcast(wall_view_of(flow))
    assert view.is_cut_away
    np.testing.assert_equal(np.isfinite(view.shear), view.boundary == 0)
    assert 0.05 < np.isfinite(view.shear).sum() / np.isfinite(view.pressure).sum() < 0.2


def test_convergence_plot(tmp_path):
    keys = ("velocity_h1", "stress", "pressure", "velocity_l2")
    runs = [{"degree": 3, "n": n, "errors": dict.fromkeys(keys, n**-2.5)} for n in (2, 4, 8)]
    convergence_plot.plot(tmp_path / "errors.svg", runs)
    assert (tmp_path / "errors.svg").read_text("utf-8").count("k = 3, last rate 2.50") == 4
    with pytest.raises(InputError, match=r"\.png, \.pdf or \.svg"):
        convergence_plot.plot(tmp_path / "errors.docx", runs)
