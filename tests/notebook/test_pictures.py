import io

import numpy as np
import pytest
from PIL import Image
from toy import TINY_STEP

import spod_fenicsx as spod


@pytest.fixture(scope="module")
def flow():
    with spod.FullModel(spod.load_case("step", TINY_STEP)) as full:
        y0 = full.initial_state()
        yield full, {"$free": spod.simulate(full.at(), y0), "forced": spod.replay(full.at(), y0, np.ones((6, 2)))}


def test_fields_share_the_scale_of_their_values(flow):
    full, _ = flow
    along_x = (full.layout.components == 0).astype(float)
    figure = spod.plot({"one": along_x[:, None], "three": 3 * along_x}, full, field="velocity")
    *panels, bar = figure.axes
    assert [axes.get_title() for axes in panels] == ["one", "three"]
    assert (bar.get_xlabel(), bar.get_xlim()) == ("speed", pytest.approx((0, 3)))
    assert Image.open(io.BytesIO(figure._repr_png_())).format == "PNG"
    assert spod.plot(along_x, full, limits=(-1, 2)).axes[-1].get_xlim() == (-1, 2)


def test_runs_bases_and_eigenvalues_draw_their_own_numbers(flow):
    full, runs = flow
    line = spod.plot(runs, full).axes[0].lines[1]
    assert line.get_xydata() == pytest.approx(np.c_[0.25 * np.arange(1, 7), runs["forced"].running_cost])
    basis = spod.pod(runs["forced"].states.T, full.mass, full.comm, size=3)
    assert spod.plot(basis).axes[0].lines[0].get_ydata() == pytest.approx(
        basis.singular_values[:3] / basis.singular_values[0]
    )
    assert spod.plot(basis, full, modes=2).axes[0].get_title() == "mode 2"
    assert spod.plot([1 + 2j, -3]).axes[0].collections[0].get_offsets().tolist() == [[1, 2], [-3, 0]]
    with pytest.raises(spod.InputError, match="from 0 to 2"):
        spod.plot(basis, full, modes=[3])


def test_an_animation_moves_and_replaces_only_its_like(flow, tmp_path):
    full, runs = flow
    animation = spod.animate(runs, full, frames=4, dpi=40)
    for _ in range(2):
        animation.save(tmp_path / "flow.gif")
    with Image.open(tmp_path / "flow.gif") as gif:
        first = np.array(gif.convert("RGB"))
        gif.seek(3)
        assert gif.n_frames == 4 and (np.array(gif.convert("RGB")) != first).mean() > 0.02
    (tmp_path / "mine.gif").write_text("mine")
    with pytest.raises(spod.InputError, match="did not write"):
        animation.save(tmp_path / "mine.gif")


def test_what_cannot_be_drawn_is_named(flow):
    full, runs = flow
    for words, call in {
        "on its mesh": lambda: spod.plot(full.initial_state()),
        "reconstruct": lambda: spod.plot(np.ones(5), full),
        "no field": lambda: spod.plot(runs, full, field="vorticty"),
        "left, right": lambda: spod.animate(runs, full, window=(1, 0, 0, 1)),
        "array of states": lambda: spod.animate(full.initial_state(), full),
    }.items():
        with pytest.raises(spod.InputError, match=words):
            call()


def test_runs_of_unequal_length_are_compared_where_both_ran(flow):
    full, runs = flow
    short = spod.simulate(full.at(), full.initial_state(), steps=3)
    figure = spod.plot({"long": runs["$free"], "short": short}, full)
    labels = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert labels == [f"{name}, mean cost up to t = 0.75: {short.cost / 0.75:.4g}" for name in ("long", "short")]
