import json

import numpy as np
import pytest
from processes import ROOT, python, spod
from toy import TINY_BURGERS, TINY_STEP, flags

from spod_fenicsx import (
    FullModel,
    InputError,
    NumericalError,
    Study,
    draw_parameters,
    load_case,
    load_controller,
    load_model,
    optimize,
    simulate,
)

pytestmark = pytest.mark.xdist_group("run")


def stamps(folder, pattern="*"):
    return {path.relative_to(folder): path.stat().st_mtime_ns for path in folder.rglob(pattern) if path.is_file()}


def test_a_run_folder_has_what_the_manual_promises(tiny_original):
    folder, done = tiny_original
    assert "report.html" in done.stdout
    assert {"case.toml", "snapshots", "model.npz", "results.json", "report.html"} <= {
        path.name for path in folder.iterdir()
    }
    promised = {
        "format_version",
        "dynamics",
        "cost",
        "basis",
        "projector",
        "lifting",
        "singular_values",
        "dt",
    }
    assert promised | {"coordinates", "case", "versions"} <= set(np.load(folder / "model.npz"))
    results = json.loads((folder / "results.json").read_text())
    costs = {name: np.array(entry["costs"]) for name, entry in results["controllers"].items()}
    for name in ("lqr", "sdre", "mpc", "tt", "best", "constant", "replay"):
        assert np.all(costs["optimal"] <= costs[name] * (1 + 1e-8))
        assert np.all(costs[name] < costs["uncontrolled"])
    np.testing.assert_allclose(costs["tt"], costs["sdre"], rtol=1e-3)
    kicked = results["robustness"]["disturbance"]["costs"]
    assert sum(kicked["best"]) < sum(kicked["open-loop"])


def test_the_reported_costs_are_those_of_the_stored_controller_on_unseen_samples(tiny_run):
    results, case = json.loads((tiny_run / "results.json").read_text()), load_case(tiny_run / "case.toml")
    mu = results["samples"][1]
    assert all(
        not np.allclose(mu, draw_parameters(case, stream, i)) for stream in ("train", "validation") for i in range(4)
    )
    options = f"--mu={','.join(map(str, mu))}", "--controller", tiny_run / "controllers/best.npz", "--json"
    answer = json.loads(spod("simulate", tiny_run / "case.toml", *options).stdout)
    assert answer["cost"] == pytest.approx(results["controllers"]["best"]["costs"][1], rel=1e-8)


def test_a_second_run_computes_nothing(tiny_run, tiny_settings):
    before = stamps(tiny_run)
    spod("run", "burgers", "-o", tiny_run, *tiny_settings)
    assert stamps(tiny_run) == before


def test_controllers_load_without_the_solver_stack_and_even_without_numba(tiny_run):
    script = """
import sys, numpy as np
if sys.argv[2] == "bare":
    sys.modules.update(dict.fromkeys(["numba", "scipy", "pydantic"]))
import spod_fenicsx
y = spod_fenicsx.load_model(sys.argv[1] + "/model.npz").initial_state
for name in ("lqr", "sdre", "mpc", "tt", "constant"):
    print(spod_fenicsx.load_controller(f"{sys.argv[1]}/controllers/{name}.npz")(y, t=0.0, mu=np.zeros(64))[0])
assert not {"mpi4py", "petsc4py", "slepc4py", "dolfinx", "torch", "tntorch"} & set(sys.modules)
"""
    compiled, bare = (np.array(python("-c", script, tiny_run, mode).stdout.split(), float) for mode in ("full", "bare"))
    np.testing.assert_allclose(bare, compiled, rtol=1e-9)
    assert not load_controller(tiny_run / "controllers/tt.npz")(np.zeros(36)).any()


def test_the_numpy_demo_simulates_the_model(tiny_run):
    model = load_model(tiny_run / "model.npz")
    printed = float(python(ROOT / "demos/numpy_only.py", tiny_run / "model.npz").stdout.split()[-1])
    assert printed == pytest.approx(simulate(model.at(), model.measure(model.initial_state)).cost, rel=1e-7)


def test_changes_recompute_only_what_they_outdate(tiny_run):
    def reduce(**changes):
        with Study("burgers", tiny_run, overrides=TINY_BURGERS | changes) as study:
            return study.reduce(), stamps(tiny_run / "snapshots")

    original = stamps(tiny_run / "snapshots")
    model, files = reduce(**{"basis.size": 1})
    assert (model.modes, files) == (1, original)
    _, files = reduce(**{"sampling.count": 5})
    assert len(files) == 5
    assert original.items() <= files.items()
    assert reduce(**{"initial.mean": "0.1/2"})[1] == files
    model, later = reduce(viscosity=0.06)
    assert len(later) == 9
    assert files.items() <= later.items()
    with Study("burgers", tiny_run.parent / "fresh", overrides=TINY_BURGERS | {"viscosity": 0.06}) as study:
        np.testing.assert_allclose(model.singular_values[:5], study.reduce().singular_values[:5], rtol=1e-4)


@pytest.mark.parametrize("name", ["snapshots/*", "model.npz", "controllers/lqr.npz", "results.json"])
def test_a_truncated_file_is_computed_again(tiny_run, name, caplog):
    expected = json.loads((tiny_run / "results.json").read_text())["controllers"]["lqr"]["costs"]
    victim = next(tiny_run.glob(name))
    victim.write_bytes(victim.read_bytes()[:300])
    with Study("burgers", tiny_run, overrides=TINY_BURGERS) as study:
        assert study.evaluate()["controllers"]["lqr"]["costs"] == pytest.approx(expected, rel=1e-5)
    assert victim.stat().st_size > 300
    assert "truncated" in caplog.text


def test_more_modes_than_the_rank_and_zero_snapshots_are_named(tiny_run):
    alike = TINY_BURGERS | {"basis.size": 36, "time.steps": 8, "sampling.count": 5, "parameters.scale": 0}
    with (
        Study("burgers", tiny_run, overrides=alike) as study,
        pytest.raises(InputError, match="rank"),
    ):
        study.reduce()
    nothing = TINY_BURGERS | {"initial.mean": 0, "parameters.scale": 0}
    with Study("burgers", tiny_run, overrides=nothing) as study, pytest.raises(InputError, match="zero"):
        study.reduce()


def test_a_law_of_the_state_is_refused_on_another_domain(tiny_run, tmp_path):
    controller = tiny_run / "controllers/tt.npz"
    stretched = tmp_path / "stretched.geo"
    stretched.write_text((ROOT / "meshes/square.geo").read_text().replace("{1, 1, 0", "{1, 1.5, 0"))
    settings = flags(TINY_BURGERS | {"mesh.file": stretched})
    refusal = spod("simulate", "burgers", *settings, "--controller", controller, expect=2, ranks=2).stderr
    assert "measures 1 by 1.5" in refusal


@pytest.mark.parametrize("source", ["plain", "sdre", "file", "controlled", "uncontrolled"])
def test_other_sources_of_snapshots(tiny_run, tmp_path, source):
    changes = {
        "plain": {"sampling.warm_start": False},
        "sdre": {"sampling.control": "sdre"},
        "file": {"sampling.controller": str(tiny_run / "controllers/sdre.npz")},
    }.get(source, {"basis.source": source, "basis.size": 1})
    with Study("burgers", tmp_path / "other", overrides=TINY_BURGERS | changes) as study:
        values, stored = study.reduce().singular_values, [np.load(path) for path in study.snapshots()]
        optimum = optimize(study.full_model.at(stored[0]["mu"]), stored[0]["states"][0]).cost
    assert len(stored) == (1 if "controlled" in source else 4)
    if source == "uncontrolled":
        assert stored[0]["cost"] == pytest.approx(0.05**2 * 8)
    else:
        assert stored[0]["cost"] == pytest.approx(optimum, rel=0.1 if source in ("sdre", "file") else 1e-8)
    if source == "plain":
        np.testing.assert_allclose(values[:5], load_model(tiny_run / "model.npz").singular_values[:5], rtol=1e-4)


def test_closed_loops_that_leave_the_basis_are_added(tmp_path):
    narrow = TINY_BURGERS | {"parameters.scale": 0.01, "feedback.reach": [1, 300]}
    errors = []
    for enrich in (0, 3):
        with Study("burgers", tmp_path, overrides=narrow | {"feedback.enrich": enrich}) as study:
            model, y = study.reduce(), study.full_model.initial_state(np.full(64, 2.0))
        errors.append(np.linalg.norm(y - model.reconstruct(model.measure(y))))
    assert model.provenance["added_samples"] >= 2
    assert errors[1] < errors[0] / 2


def test_a_controller_that_fails_is_flagged_in_results_and_in_its_file(tmp_path):
    hasty = {
        "growth": 0.5,
        "time.end": 20,
        "time.steps": 40,
        "feedback.discount": 5,
        "parameters.scale": 0.05,
        "initial.mean": 0.005,
    }
    with Study("burgers", tmp_path, overrides=TINY_BURGERS | hasty) as study:
        entry = study.evaluate()["controllers"]["lqr"]
    assert entry["costs"] == [None, None]
    with pytest.warns(UserWarning, match="diverged on 2 of 2"):
        load_controller(tmp_path / "controllers/lqr.npz")


@pytest.mark.xdist_group("no-law")
@pytest.mark.slow
def test_a_study_whose_only_law_fails_names_the_cure_and_keeps_its_rig(tmp_path):
    hopeless = {"feedback.tt.method": "cross", "feedback.tt.max_rank": 1, "feedback.tt.tolerance": 1e-12}
    settings = TINY_BURGERS | hopeless | {"sensors.count": 2}
    with (
        Study("burgers", tmp_path, overrides=settings | {"feedback.controllers": ["tt"]}) as study,
        pytest.raises(NumericalError, match=r"Add another to that list\. tt: .*rig\.npz was built"),
    ):
        study.fit()
    written = stamps(tmp_path, "rig.npz")
    with Study("burgers", tmp_path, overrides=settings | {"feedback.controllers": ["tt", "lqr"]}) as study:
        assert {"best", "rig"} <= study.fit().keys()
    assert written and stamps(tmp_path, "rig.npz") == written


@pytest.mark.xdist_group("flow")
@pytest.mark.slow
def test_a_flow_goes_through_every_stage_with_bounds(tmp_path):
    settings = TINY_STEP | {"control.lower": -0.03, "control.upper": 0.03, "evaluation.robustness": False}
    spod("run", "step", "-o", tmp_path, *flags(settings), ranks=2)
    entries = json.loads((tmp_path / "results.json").read_text())["controllers"]
    assert entries["best"]["share"] > 0.8
    assert max(np.abs(entry["controls"]).max(initial=0) for entry in entries.values()) == 0.03
    with FullModel(load_case("step", settings)) as full:
        divergence = full.assembler.matrix(full.assembler.jacobian_form)[full.dofs :, : full.dofs]
    assert np.abs(divergence @ load_model(tmp_path / "model.npz").basis).max() < 1e-9
