"""Every kind of study survives a kill and a second run, and ends with the bits of an undisturbed one."""

import subprocess

import numpy as np
import pytest
from study_process import differences, fit, stamps
from toy import TINY_BURGERS, TINY_STEP

SMALL = {
    "sampling.count": 3,
    "basis.size": 5,
    "feedback.validation_count": 1,
    "feedback.tt.samples": 8,
    "evaluation.verdict": False,
}
OWN = {
    "equation": "custom",
    "mesh": {"file": "builtin:square.geo", "size": 0.34},
    "time": {"end": 2.0, "steps": 10},
    "parameters": {"count": 2, "scale": 0.3},
    "initial": {"parameter_mode": "cos((k - 1)*pi*x)"},
}
WAKE = {"mesh.size": 0.2, "time.end": 0.75, "time.steps": 30, "initial.develop": 0.5, "basis.size": 16}
LAYER = {"mesh.size": 0.6, "time.end": 12, "time.steps": 16, "initial.develop": 24, "basis.size": 12}
# By name: the case, its overrides, the equation, and a point inside the mesh.
EQUATIONS = {
    "cubic": (OWN, SMALL, "cubic", [0.3, 0.7]),
    "motley": (OWN, SMALL, "motley", [0.7, 0.3]),
    "species": (OWN, SMALL | {"initial.parameter_mode": ["cos((k - 1)*pi*x)", 0]}, "two_species", [0.3, 0.7]),
    "burgers": ("burgers", TINY_BURGERS | SMALL, None, [0.4, 0.6]),
    "step": ("step", TINY_STEP | SMALL | {"basis.size": 12}, None, [2.0, 0.5]),
    "jets": ("jet-cylinder", SMALL | WAKE, None, [0.5, 0.25]),
    "convection": ("convection", SMALL | LAYER, None, [0.5, 0.5]),
}
LAWS = ["lqr", "sdre", "mpc", "tracking", "receding", "tt"]


def drawn(name, generator):
    case, overrides, equation, point = EQUATIONS[name]
    sensors = [{"count": 0}, {"count": 3}, {"points": [point]}, {"count": 3, "law": "predictive"}]
    if name == "jets":
        sensors = [{"outputs": ["upper-tap", "lower-tap"]}]
    overrides = {key: value for key, value in overrides.items() if not key.startswith("sensors")} | {
        "feedback.controllers": ["mpc", *map(str, generator.choice(LAWS, 2))],
        "feedback.enrich": int(generator.integers(3)),
        "sampling.method": str(generator.choice(["random", "sobol"])),
        "sensors": sensors[generator.integers(len(sensors))],
        "evaluation.verdict": name in ("burgers", "cubic"),  # where the refined plant is small
    }
    return {"case": case, "overrides": overrides} | ({"equation": equation} if equation else {})


def wait_until_unlocked(folder):
    """The other ranks outlive a killed one by a moment."""
    subprocess.run(["flock", "--timeout", "60", folder / ".lock", "true"], check=True)


@pytest.mark.slow
def test_two_ranks_resume_an_equation_that_needs_deim(tmp_path):
    """Its stored model holds compiled expressions, and has to reach the other rank."""
    few = {"feedback.controllers": ["lqr"], "feedback.enrich": 0, "sensors.count": 0}
    settings = {"case": OWN, "overrides": SMALL | few, "equation": "cubic"}
    fit(tmp_path, settings, dies_after=6)
    kept = stamps(tmp_path)
    assert "model.npz" in map(str, kept) and not (tmp_path / "controllers/best.npz").exists()
    fit(tmp_path, settings, ranks=2)
    assert kept.items() <= stamps(tmp_path).items()
    assert (tmp_path / "controllers/best.npz").exists()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", EQUATIONS)
def test_a_killed_study_ends_as_an_undisturbed_one_and_a_second_run_computes_nothing(tmp_path, name, seed):
    generator = np.random.default_rng([seed, list(EQUATIONS).index(name)])
    settings, calm, killed = drawn(name, generator), tmp_path / "calm", tmp_path / "killed"
    fit(calm, settings)
    files = stamps(calm)
    # Of two ranks, one writes at least half of the files.
    for ranks in (2, 1):
        before = stamps(killed)
        fit(killed, settings, ranks=ranks, dies_after=generator.integers(1, (len(files) - len(before)) // ranks))
        wait_until_unlocked(killed)
        assert before.items() <= stamps(killed).items()
    fit(killed, settings, ranks=2)
    assert not differences(calm, killed)
    fit(calm, settings, ranks=2)
    assert stamps(calm) == files
