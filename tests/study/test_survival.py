import json
import os
import signal
import subprocess
import time

import pytest
from processes import command_line, environment, python, spod, tool
from toy import TINY_BURGERS, flags

from spod_fenicsx import Study

LONGER = TINY_BURGERS | {"sampling.count": 12, "evaluation.count": 6}


def start(folder, ranks):
    arguments = command_line([tool("spod"), "evaluate", "burgers", "-o", folder, *flags(LONGER)], ranks)
    return subprocess.Popen(
        arguments,
        env=environment(),
        start_new_session=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
    )


def wait_for(folder, pattern, process):
    while not any(folder.glob(pattern)):
        assert process.poll() is None, f"the run ended before it wrote {pattern}"
        time.sleep(0.003)


def wait_until_unlocked(folder):
    """The ranks outlive a killed mpirun by a moment."""
    subprocess.run(["flock", "--timeout", "60", folder / ".lock", "true"], check=True)


def costs(results):
    return [cost for name in ("optimal", "lqr") for cost in results["controllers"][name]["costs"]]


def test_a_run_killed_at_every_stage_resumes_on_other_ranks_to_the_same_result(tmp_path):
    folder, kept = tmp_path / "killed", {}
    for pattern, ranks, how in (
        ("snapshots/train-0002*", 2, signal.SIGKILL),
        ("controllers/replay.npz", 1, signal.SIGTERM),
        ("evaluation/test-0001*", 1, signal.SIGKILL),
    ):
        process = start(folder, ranks)
        wait_for(folder, pattern, process)
        os.killpg(process.pid, how)
        process.wait(60)
        wait_until_unlocked(folder)
        assert not (folder / "results.json").exists()
        now = {path: path.stat().st_mtime_ns for path in folder.glob("*/t*-*.npz")}
        assert kept.items() <= now.items()
        kept = now
    spod("evaluate", "burgers", "-o", folder, *flags(LONGER), ranks=2)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in kept.items())
    assert not [*folder.rglob("*.partial"), *folder.glob(".spod-work")]
    with Study("burgers", tmp_path / "undisturbed", overrides=LONGER) as study:
        assert costs(json.loads((folder / "results.json").read_text())) == pytest.approx(
            costs(study.evaluate()), rel=1e-6
        )


def test_a_second_run_on_a_folder_is_refused(tmp_path):
    with Study("burgers", tmp_path, overrides=TINY_BURGERS):
        before = (tmp_path / "case.toml").read_text()
        refused = spod("run", "burgers", "-o", tmp_path, ranks=2, expect=2)
        assert refused.stderr.count("Another run") == 1
        assert (tmp_path / "case.toml").read_text() == before


def test_a_users_case_file_is_never_overwritten(tmp_path):
    (tmp_path / "case.toml").write_text(text := spod("init", "burgers").stdout)
    spod("run", tmp_path / "case.toml", "-o", tmp_path, expect=2)
    assert (tmp_path / "case.toml").read_text() == text


@pytest.mark.slow
def test_a_disk_that_fills_on_one_rank_ends_all_with_a_message_and_loses_nothing(tmp_path):
    settings = LONGER | {"sampling.count": 30}
    script = f"""
import resource, sys, spod_fenicsx as spod
from spod_fenicsx.stack import MPI
with spod.Study("burgers", sys.argv[1], overrides={settings!r}) as study:
    spod.optimize(study.full_model.at(), study.full_model.initial_state())  # compiles the forms
    if MPI.COMM_WORLD.rank == 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
    try:
        study.snapshots()
    except spod.InputError as error:
        print(error)
"""
    assert python("-c", script, tmp_path, ranks=2).stdout.count("Free some space") == 2
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "snapshots").iterdir()}
    assert len(kept) < 30
    with Study("burgers", tmp_path, overrides=settings) as study:
        assert kept.items() <= {path: path.stat().st_mtime_ns for path in study.snapshots()}.items()


def test_a_sample_that_fails_is_retried_and_reported_and_the_others_are_kept(tmp_path):
    table = tmp_path / "mu.csv"
    table.write_text("\n".join(",".join([first, *["0"] * 63]) for first in ("1", "1e150", "2")))
    settings = flags(TINY_BURGERS | {"sampling.count": 3, "sampling.table": table})
    failed = spod("snapshots", "burgers", "-o", tmp_path / "run", *settings, ranks=2, expect=1)
    assert failed.stderr.count("trying again") == failed.stderr.count("failed twice (train-0001)") == 1
    assert "Traceback" not in failed.stderr
    assert len(list((tmp_path / "run/snapshots").iterdir())) == 2
