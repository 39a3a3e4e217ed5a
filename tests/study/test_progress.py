"""One display follows a whole study."""

import re
import time

import pytest
from toy import TINY_BURGERS

from spod_fenicsx import Study, load_case
from spod_fenicsx.study.workspace import progress
from spod_fenicsx.study.workspace.timetable import Timetable


def test_a_study_names_its_stages_its_cost_and_the_time_left(tmp_path, caplog, monkeypatch):
    for name in ("_LOOK", "_FIRST_LINE", "_NEWS", "_NO_NEWS"):
        monkeypatch.setattr(progress, name, 1e-3)
    with Study("burgers", tmp_path, overrides=TINY_BURGERS) as study, caplog.at_level("INFO", "spod_fenicsx"):
        study.evaluate()
    done = re.findall(r"\[(\d/4 [a-z ]+)\] Done in", caplog.text)
    assert done == ["1/4 snapshots", "2/4 reduced model", "3/4 controllers", "4/4 evaluation"]
    assert re.search(r"snapshots\] Optimal runs of the samples: \d/5 after \d+ s, cost 0\.00\d+, .* left", caplog.text)


def test_the_time_left_includes_the_later_stages_and_becomes_a_bound_once_a_stage_is_late(caplog):
    caplog.set_level("INFO", "spod_fenicsx")
    display = progress.Display(alone=False)
    display.timetable = table = Timetable(load_case("step"), groups=1)
    with display.showing("verdict"):
        display.begin("snapshots")
        assert display._status(time.monotonic())[3] is None
        table.observe(100.0, iterations=2)
        assert table.seconds("snapshots") == 4 * 100
        later = sum(map(table.seconds, ("reduced model", "controllers", "verdict")))
        (_, early, _, left), (_, late, _, bound) = (display._status(time.monotonic() + t) for t in (150, 1000))
    assert (left, bound) == pytest.approx((250 + later, later), abs=5)
    assert "about" in early and "at least" in late
