"""control.rate holds wherever a law of the state runs, and not only in a study's own evaluation."""

import ctypes
import runpy

import numpy as np
import pytest
from processes import execute
from toy import TINY_BURGERS

from spod_fenicsx import Study, export, load_controller

RATE, PERIOD = 0.0004, 1.0


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rate")
    settings = {"control.rate": RATE, "control.period": PERIOD, "feedback.controllers": ["lqr"], "sensors.count": 0}
    with Study("burgers", folder, overrides=TINY_BURGERS | settings) as study:
        study.fit()
        return folder, study.reduce().initial_state, TINY_BURGERS | settings


@pytest.mark.parametrize("name", ["lqr", "best", "constant", "replay"])
def test_a_loop_ramps_at_the_rate_however_often_it_is_called(fitted, name):
    folder, y, _ = fitted
    law = load_controller(folder / f"controllers/{name}.npz")
    assert law(y, 0.0)[0] < -4 * RATE * PERIOD
    loop = law.start()
    commands = [loop.step(y, t)[0] for t in (0.0, 1.0, 1.25)]
    assert commands == pytest.approx(-RATE * (PERIOD + np.array([0.0, 1.0, 1.25])))


def test_the_exports_ramp_and_arrive_at_the_law(fitted, tmp_path):
    folder, y, _ = fitted
    result = export(folder / "controllers/lqr.npz", tmp_path)
    assert any("rate limit" in note for note in result.notes)
    execute("cc", "-std=c99", "-Wall", "-Werror", "-shared", "-fPIC", result.files[0], "-o", tmp_path / "law.so")
    in_c, in_python = ctypes.CDLL(str(tmp_path / "law.so")).spod_lqr_step, runpy.run_path(result.files[1])["step"]
    law, u, last = load_controller(folder / "controllers/lqr.npz"), np.zeros(1), None
    loop = law.start()
    for _ in range(300):
        assert in_c(y.ctypes, ctypes.c_double(0.0), None, u.ctypes) == 0
        last = in_python(y, last=last)
        assert [*u, *last] == pytest.approx([*loop.step(y)] * 2, abs=1e-12)
    assert u == pytest.approx(law(y))


def test_a_stored_law_that_lacks_the_limit_gets_it_from_the_next_fit(fitted):
    folder, y, settings = fitted
    for name in ("lqr", "best"):
        law = load_controller(path := folder / f"controllers/{name}.npz")
        del law.info["rate_limit"]
        law.info["mark"] = "kept"
        law.save(path)
    with Study("burgers", folder, overrides=settings) as study:
        study.fit()
    for name in ("lqr", "best"):
        law = load_controller(folder / f"controllers/{name}.npz")
        assert law.info["mark"] == "kept" and law.start().step(y) == pytest.approx(-RATE * PERIOD)
