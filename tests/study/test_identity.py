"""A stored result is reused only if everything that shaped it is the same."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from toy import QUICK_RIG
from ufl import grad, inner

import spod_fenicsx as spod
from spod_fenicsx.case.messages import KEYS
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import registry
from spod_fenicsx.loop.scenarios import Trial
from spod_fenicsx.optimal import Bounds
from spod_fenicsx.study.outcomes import outcome_of
from spod_fenicsx.study.workspace import keys
from spod_fenicsx.synthesis import laws

pytestmark = pytest.mark.xdist_group("identity")

BASE = QUICK_RIG | {
    "mesh.size": 0.34,
    "viscosity": 0.1,
    "time.end": 3,
    "time.steps": 6,
    "parameters.count": 2,
    "parameters.scale": 1,
    "sampling.count": 2,
    "basis.size": 3,
    "feedback.controllers": ["lqr", "tt"],
    "feedback.enrich": 1,
    "feedback.tt.teacher": "lqr",
    "feedback.tt.method": "regression",
    "feedback.tt.samples": 6,
    "feedback.validation_count": 1,
    "sensors.count": None,
    "evaluation.count": 1,
    "evaluation.long_count": 1,
    "evaluation.robustness": False,
    "evaluation.verdict": False,
}
# Another value for every key that is not simply part of the physics, and for some that are.
CHANGES = {
    "format_version": 1,
    "viscosity": 0.12,
    "growth": 0.05,
    "mesh.file": "builtin:square.geo",
    "mesh.size": 0.25,
    "mesh.order": 2,
    "mesh.refine": 1,
    "mesh.surface": None,
    "time.end": 3.6,
    "time.scheme": "bdf2",
    "parameters.count": 3,
    "parameters.distribution": "uniform",
    "parameters.scale": 0.7,
    "initial.mean": 0.06,
    "initial.parameter_mode": "0.02*cos(k*pi*x)",
    "initial.develop": 1,
    "cost.control_weight": 0.5,
    "boundary.0.control_modes": ["1 + y"],
    "control.lower": -0.01,
    "control.period": 1.0,
    "control.delay": 0.5,
    "control.rate": 0.01,
    "control.lag": 0.7,
    "control.gain": 0.6,
    "mismatch.gain": 0.5,
    "mismatch.bias": 10,
    "mismatch.delay": 1.0,
    "mismatch.lag": 1.0,
    "mismatch.viscosity": 0.3,
    "mismatch.mesh": True,
    "sampling.count": 3,
    "sampling.seed": 1,
    "sampling.method": "sobol",
    "sampling.candidates": 5,
    "sampling.tolerance": {"sampling.method": "greedy", "sampling.candidates": 4, "sampling.tolerance": 0.9},
    "sampling.table": {"sampling.table": "mu.csv", "sampling.count": 2},
    "sampling.control": "sdre",
    "sampling.controller": "lqr.npz",
    "sampling.warm_start": False,
    "sampling.accuracy": 0.3,
    "basis.size": 4,
    "basis.tolerance": 0.01,
    "basis.source": {"basis.source": "controlled", "feedback.enrich": 0},
    "basis.interpolation_points": None,
    "budget.samples": 3,
    "budget.modes": 5,
    "budget.tt_samples": 12,
    "budget.rounds": 2,
    "feedback.controllers": ["sdre"],
    "feedback.design": "continuous",
    "feedback.discount": 0.7,
    "feedback.reach": 2,
    "feedback.validation_count": 2,
    "feedback.enrich": 0,
    "feedback.tt.teacher": "mpc",
    "feedback.tt.method": "auto",
    "feedback.tt.modes": 2,
    "feedback.tt.nodes": 3,
    "feedback.tt.tolerance": 0.1,
    "feedback.tt.samples": 12,
    "feedback.tt.cover": ["0.1*x"],
    "feedback.tt.max_rank": 1,
    "sensors.count": 1,
    "sensors.points": [[0.3, 0.3]],
    "sensors.outputs": {"outputs": [{"name": "probe", "value": {"point": [0.5, 0.5]}}], "sensors.outputs": ["probe"]},
    "sensors.among": {
        "outputs": [{"name": name, "value": {"point": [x, 0.5]}} for name, x in (("near", 0.1), ("far", 0.9))],
        "sensors.among": ["near", "far"],
        "sensors.count": 1,
    },
    "sensors.where": "x > 0.9",
    "sensors.wall": ["top"],
    "sensors.noise": 0.2,
    "setpoint": {"outputs": [{"name": "probe", "value": {"point": [0.5, 0.5]}}], "setpoint.probe": [-0.01, 0.01]},
    "sensors.deviation": 0.01,
    "sensors.bias": 0.01,
    "sensors.drift": 0.003,
    "sensors.law": "predictive",
    "evaluation.thorough": True,
    "evaluation.count": 2,
    "evaluation.long_count": 0,
    "evaluation.accuracy": 0.3,
    "evaluation.spread": 2,
    "evaluation.robustness": True,
    "evaluation.verdict": True,
    "solver.tolerance": 0.3,
    "solver.max_iterations": 50,
    "solver.memory": 0,
    "output.fields": "xdmf",
}
ALWAYS = set(np.random.default_rng(0).choice(sorted(set(CHANGES) - {"evaluation.verdict"}), 2, replace=False))


def figures(folder, overrides):
    with spod.Study("burgers", folder, overrides=overrides) as study:
        results = study.evaluate()
    costs = {name: entry["costs"] + entry["late_costs"] for name, entry in results["controllers"].items()}
    return costs | {"basis": results["basis"]["singular_values"][:3], "troubles": [len(results["robustness"])]}


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.rglob("*.npz")}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("identity")
    spod.run("burgers", folder, overrides=BASE)
    return folder


@pytest.fixture
def used(original, tmp_path):
    return shutil.copytree(original, tmp_path / "used")


def test_every_key_that_shapes_less_than_everything_is_among_the_changes():
    leaves = [key for key in KEYS if not any(other.startswith(f"{key}.") for other in KEYS)]
    assert {key for key in leaves if keys.group_of(key) != "physics"} <= set(CHANGES)
    assert keys.group_of("a.key.of.tomorrow") == "physics"


@pytest.mark.parametrize("key", [pytest.param(key, marks=() if key in ALWAYS else pytest.mark.slow) for key in CHANGES])
def test_after_a_change_of_any_key_a_used_folder_gives_what_a_fresh_one_does(used, tmp_path, monkeypatch, key):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mu.csv").write_text("0.5,0.1\n-1,2\n")
    shutil.copy(used / "controllers/lqr.npz", tmp_path)
    changed = BASE | (CHANGES[key] if isinstance(CHANGES[key], dict) else {key: CHANGES[key]})
    again, fresh = figures(used, changed), figures(tmp_path / "fresh", changed)
    assert again.keys() == fresh.keys()
    for name in fresh:
        assert again[name] == pytest.approx(fresh[name], rel=1e-3, abs=1e-9), name


@pytest.mark.parametrize("change", [{"solver.max_iterations": 50}, {"sampling.warm_start": False}])
def test_the_optimisers_settings_renew_the_samples(used, change):
    before = stamps(used)
    with spod.Study("burgers", used, overrides=BASE | change) as study:
        assert not {path.name for path in study.snapshots()} & set(before)


def test_a_new_version_of_an_algorithm_renews_its_controller_and_those_built_on_it(used, monkeypatch):
    before = stamps(used)
    monkeypatch.setitem(registry.CONTROLLERS, "tt", replace(registry.CONTROLLERS["tt"], version=99))
    with spod.Study("burgers", used, overrides=BASE) as study:
        study.fit()
    renewed = {name for name, stamp in stamps(used).items() if before.get(name, stamp) != stamp}
    assert renewed - {"best.npz"} == {"tt.npz", "rig.npz"}


def test_a_deleted_controller_that_comes_out_otherwise_is_judged_by_its_own_runs(used, monkeypatch):
    only = BASE | {"feedback.controllers": ["lqr"], "sensors.count": 0}
    before, design = figures(used, only), laws.regulator

    def idle(problem, name):
        law = design(problem, name)
        law.bounds = Bounds(np.zeros(1), np.zeros(1))
        return law

    earlier = registry.read_controller(used / "controllers/best.npz").info["digest"]
    monkeypatch.setattr(laws, "regulator", idle)
    (used / "controllers/lqr.npz").unlink()
    after = figures(used, only)
    assert before["lqr"][0] < 0.99 * before["uncontrolled"][0]
    assert after["lqr"] == pytest.approx(after["uncontrolled"], rel=1e-4)  # the long runs' tolerance
    assert registry.read_controller(used / "controllers/best.npz").info["digest"] != earlier


def test_controllers_of_an_earlier_model_are_not_exported_beside_the_new_one(used):
    with spod.Study("burgers", used, overrides=BASE | {"viscosity": 0.2, "basis.size": 2}) as study:
        study.reduce()
    for options in ({}, {"format": "c", "controller": "rig"}):
        with pytest.raises(spod.InputError, match="earlier model"):
            spod.export(used, **options)
    assert not (used / "export").exists()


@pytest.mark.parametrize("kept", [pytest.param(0, marks=pytest.mark.slow), 3000])
def test_an_empty_or_cut_report_is_written_again(used, kept):
    page = (used / "report.html").read_bytes()
    (used / "report.html").write_bytes(page[:kept])
    spod.run("burgers", used, overrides=BASE)
    assert (used / "report.html").read_bytes() == page


def test_a_controller_that_fails_has_not_diverged_and_is_tried_again(used):
    with spod.Study("burgers", used, overrides=BASE) as study:
        law, context, trial = study.fit()["lqr"], study._context, Trial(np.ones(2), 6)

        def broken(*arguments):
            raise NumericalError("no Riccati solution")

        law.envelope, law.policy = None, lambda: broken
        assert outcome_of(context, study.reduce(), trial, law).status == "failed"
        del law.policy
        assert outcome_of(context, study.reduce(), trial, law).status == "finished"


def own_cost(folder, reaction, coefficient=1.0):
    from dolfinx import fem

    def equation(domain):
        rate = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
        rate.interpolate(lambda x: np.where((x[0] > 0.7) & (x[1] > 0.7), coefficient, 1.0))
        return spod.Equation(
            mass=lambda y, v: y * v * domain.dx,
            cost=lambda y, v: y * v * domain.dx,
            dynamics=lambda y, v: (rate * reaction(y) * v - 0.1 * inner(grad(y), grad(v))) * domain.dx,
            controls=[lambda v: v * domain.ds("left")],
        )

    case = {
        "equation": "custom",
        "mesh": {"file": "builtin:square.geo", "size": 0.25},
        "time": {"end": 2.0, "steps": 10},
        "initial": {"mean": "-0.3"},
        "sampling": {"count": 1, "control": "none"},
    }
    with spod.Study(case, folder, equation=equation) as study:
        return float(np.load(study.snapshots()[0])["cost"])


def test_an_edited_form_or_coefficient_is_another_equation(tmp_path):
    """The two reactions agree for every positive state, and the coefficient acts in one corner."""
    first = own_cost(tmp_path, lambda y: -y * y)
    edited = own_cost(tmp_path, lambda y: -y * abs(y))
    y, exact = -0.3, 0.0
    for _ in range(10):
        y = (1 - np.sqrt(1 - 0.8 * y)) / 0.4  # implicit Euler for y' = y^2
        exact += 0.2 * y**2
    assert edited == pytest.approx(exact, rel=1e-8) and first > 2 * edited
    assert own_cost(tmp_path, lambda y: -y * abs(y), 3.0) < 0.99 * edited
    assert own_cost(tmp_path, lambda y: -y * abs(y)) == edited
    assert len(list((tmp_path / "snapshots").iterdir())) == 3
