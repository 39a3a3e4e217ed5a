import json
import pickle
import threading

import numpy as np
import pytest
from processes import python
from toy import TINY_BURGERS, random_model

import spod_fenicsx as spod
from spod_fenicsx.report.table import results_table
from spod_fenicsx.study.workspace.progress import time_left


def test_a_column_is_a_state_and_results_print_in_a_line():
    model = random_model(0)
    system, z, u = model.at(), model.initial_state, np.array([0.1, 0.2])
    optimum = spod.optimize(system, z[:, None])
    assert optimum.cost == spod.optimize(system, z).cost
    assert spod.replay(system, z[:, None], optimum.trajectory.controls).cost == pytest.approx(optimum.cost)
    assert np.array_equal(model.measure(z[:, None]), model.measure(z))
    assert np.array_equal(model.reconstruct(z[:, None], u[:, None]), model.reconstruct(z, u))
    assert model.truncated(1).reconstruct(np.ones((7, 1))).shape == (7, 4)
    for thing in (model, optimum, optimum.trajectory, spod.load_case("step")):
        assert repr(thing).startswith(f"<{type(thing).__name__}: ") and len(repr(thing)) < 120


@pytest.mark.parametrize("run", [spod.simulate, spod.optimize])
def test_a_full_state_for_a_reduced_model_is_refused_with_the_cure(run):
    model = random_model(0)
    with pytest.raises(spod.InputError, match=r"has 2 entries.*\(4,\).*model\.measure"):
        run(model.truncated(2).at(), model.initial_state)


def test_the_package_runs_as_a_module():
    assert python("-m", "spod_fenicsx", "--version").stdout.strip() == spod.__version__


@pytest.mark.xdist_group("run")
def test_results_are_the_stored_dict_and_show_as_a_table(tiny_run, tiny_settings):
    results = spod.run("burgers", tiny_run, overrides=[flag.removeprefix("--set=") for flag in tiny_settings])
    stored = json.loads((tiny_run / "results.json").read_text())
    assert results == stored == json.loads(json.dumps(results)) == pickle.loads(pickle.dumps(results))
    assert str(results) == results_table(stored)
    results["failed"]["<script>"] = "a & b"
    assert "&lt;script&gt;. a &amp; b" in results._repr_html_() and "<td>rig</td>" in results._repr_html_()
    results.clear()
    assert repr(results) == "{}"


def test_a_newer_study_takes_the_folder_over_but_another_thread_does_not(tmp_path):
    from spod_fenicsx.study.workspace.folder import RunFolder

    first = spod.Study("burgers", tmp_path, overrides=TINY_BURGERS)
    with spod.Study("burgers", tmp_path / "." / "", overrides=TINY_BURGERS) as second:
        with pytest.raises(spod.InputError, match="newer Study"):
            first.snapshots()
        first.close()
        refusals = []

        def intrude():
            with pytest.raises(spod.InputError, match="Another run") as refusal:
                RunFolder(tmp_path).acquire(second.case)
            refusals.append(refusal)

        (thread := threading.Thread(target=intrude)).start()
        thread.join()
        assert refusals and len(second.snapshots()) == 4
        assert "snapshots called" in repr(second)


def test_ranks_report_before_an_item_ends_and_leave_logging_to_its_user(tmp_path):
    script = f"""
import logging, sys, time, spod_fenicsx as spod
from spod_fenicsx.study.workspace import progress
progress._FIRST_LINE = 0.0
old, study = (spod.Study("burgers", sys.argv[1], overrides={TINY_BURGERS!r}) for _ in range(2))
try:
    old.snapshots()
except spod.InputError:
    print("refused")

def work(label):
    with study._working() as context:
        context.workers.map(time.sleep, [0.8, 0.8], label)

work("Unasked"), work("")
assert not logging.getLogger("spod_fenicsx").hasHandlers()
logging.basicConfig(format="mine %(message)s")
work("Quiet")
logging.root.setLevel(logging.INFO)
work("Asked")
old.close(), study.close()
"""
    done = python("-c", script, tmp_path, ranks=2)
    assert done.stdout.count("refused") == 2
    lines = [line.partition(" after")[0] for line in done.stderr.splitlines() if "/2" in line]
    assert lines == ["Unasked: 0/2", "mine Asked: 0/2"]


def test_the_estimate_discounts_a_slow_start_and_counts_the_groups():
    assert time_left([], 10, 1, 3.0) is None
    assert time_left([60, 62, 64], 10, 1, 65.0) == 13
    assert time_left([10], 8, 4, 10.0) == 20
    assert time_left([30, 30, 35, 35], 8, 2, 35.0) == 10
    assert time_left([1, 2], 3, 1, 50.0) is None
