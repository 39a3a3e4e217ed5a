import pytest
from toy import TINY_BURGERS, flags

from spod_fenicsx.cli.check import check_case


@pytest.fixture
def check(tmp_path):
    def run(**settings):
        overrides = [flag.removeprefix("--set=") for flag in flags(TINY_BURGERS | settings)]
        return check_case("burgers", overrides, tmp_path / "mesh.png")

    return run


def test_the_estimate_counts_the_studys_steps_and_says_what_it_is(check):
    answer = check(**{"sampling.count": 1000})
    estimate = answer.data["estimate"]
    low, high = estimate["seconds"]
    assert 0 < 1000 * 16 * estimate["step_seconds"] < low < high
    assert estimate["bytes"] > answer.data["snapshot_bytes"]
    assert "rough guess" in answer.text


def test_a_failed_trial_step_gives_no_estimate(check):
    answer = check(**{"initial.mean": "1e150*x"})
    assert list(answer.data["estimate"]) == ["failure"]
    assert "a trial step failed" in answer.text
