"""A rig on the full model: unstable Burgers under a load that it is not told, with three noisy sensors."""

import ctypes
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from processes import execute, python, spod
from toy import UNSTABLE_BURGERS, flags

from spod_fenicsx import FullModel, InputError, Study, closed_loop, export, load_case, load_controller, simulate
from spod_fenicsx.feedback.estimation.watch import REPEATS
from spod_fenicsx.loop.feedback import Feedback
from spod_fenicsx.optimal import TimeGrid
from spod_fenicsx.study.bench import StudyBench
from spod_fenicsx.synthesis.lqg import Lqg

pytestmark = pytest.mark.xdist_group("rig")

PLANT = UNSTABLE_BURGERS
SLOW_ACTUATOR = {"time.scheme": "bdf2", "control.period": 0.5, "control.delay": 0.25, "control.rate": 0.06}
SLOW_ACTUATOR |= {"control.lag": 0.2, "control.gain": 0.8}
OUTPUTS = {
    "sensors.count": 1,
    "outputs": [{"name": "corner", "value": {"point": [0.9, 0.9]}}],
    "sensors.outputs": ["corner"],
    "sensors.wall": ["right"],
    "control.upper": 0.02,
    "sensors.law": "train",
    "mismatch.mesh": False,
}
KINDS = {
    "plain": {},
    "slow": SLOW_ACTUATOR | OUTPUTS,
    "predictive": SLOW_ACTUATOR | OUTPUTS | {"sensors.law": "predictive"},
}


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    found = {}
    for name, changes in KINDS.items():
        found[name] = tmp_path_factory.mktemp(name)
        if name == "predictive":  # it differs from the last in its rig alone
            shutil.copytree(found["slow"], found[name], dirs_exist_ok=True)
        with Study("burgers", found[name], overrides=PLANT | changes) as study:
            study.evaluate()
    return found


@pytest.fixture(scope="module")
def full():
    with FullModel(load_case("burgers", PLANT)) as model:
        yield model


@pytest.fixture
def rig(folders):
    return load_controller(folders["plain"] / "controllers/rig.npz")


def reader(full, rig, seed=0):
    """Readings of a state, from what the rig's info says about its sensors."""
    nodes = [np.abs(full.coordinates - point).sum(axis=1).argmin() for point in rig.info["points"]]
    generator = np.random.default_rng(seed)
    return lambda y: y[nodes] + rig.info["noise"] * generator.standard_normal(len(nodes))


def entries(folder):
    return json.loads((folder / "results.json").read_text())["controllers"]


@pytest.mark.parametrize("name", KINDS)
def test_it_is_close_to_the_optimum_and_holds_for_five_horizons_where_the_open_loops_do_not(folders, name):
    found = entries(folders[name])
    assert found["rig"]["design"]["law"] == ("predictive" if name == "predictive" else "train")
    assert found["rig"]["flags"] == [] and all(found["rig"]["trusted"] + found["rig"]["long_trusted"])
    # The optimum has an ideal actuator, and the train has the same slow one but the whole state and mu.
    assert found["rig"]["mean_cost"] < 1.1 * found["optimal" if name == "plain" else "tt"]["mean_cost"]
    assert max(found["rig"]["late_costs"]) < found["rig"]["mean_cost"] / 8
    assert all("long runs" in " ".join(found[other]["flags"]) for other in ("constant", "replay"))


def test_it_needs_readings_alone_and_fails_without_them(rig, full):
    assert rig.needs == {"readings"}
    assert min(x for x, _ in rig.info["points"]) > 0.3

    def late_cost(spoil):
        loop, read = rig.start(), reader(full, rig)
        run = simulate(full.at([0.8]), full.initial_state([0.8]), lambda k, y: loop.step(spoil(k, read(y))), steps=96)
        return run.running_cost[-1], loop.trusted

    whole, trusted = late_cost(lambda k, readings: readings)
    patchy = late_cost(lambda k, readings: None if k % 5 == 4 else readings + np.array([0, np.nan, 0]))
    blind = late_cost(lambda k, readings: readings * np.nan)
    assert trusted and patchy[1] and not blind[1]
    assert patchy[0] < 1.5 * whole < blind[0] / 100


def test_it_follows_a_change_of_mu(rig, full):
    loop, read, y = rig.start(), reader(full, rig), full.initial_state([0.8])
    for mu in (0.8, -0.6):
        y = simulate(full.at([mu]), y, lambda k, state: loop.step(read(state)), steps=64).states[-1]
        assert loop.trusted
        assert loop.mu == pytest.approx([mu], abs=0.1)


@pytest.mark.parametrize("end", [-1.0, 1.0])
def test_the_trials_notice_a_law_that_does_not_last_at_an_end_of_the_range(folders, tmp_path, end):
    folder = shutil.copytree(folders["plain"], tmp_path / "run")
    sound, tiring = (load_controller(folder / "controllers/tt.npz") for _ in range(2))
    tiring.policy = lambda: lambda z, t, mu: sound.reduced(z, t, mu) * (mu[0] != end or t < PLANT["time.end"])
    with Study("burgers", folder, overrides=PLANT) as study:
        bench = StudyBench(study._context, study.reduce())
        with bench.plants():
            held, lost = (max(run.residual for run in runs) for runs in bench.trials([sound, tiring], range(4)))
    assert lost > max(1, 10 * held)


@pytest.mark.parametrize("garbage", [0.2, -5.0, 1e300])
def test_strange_readings_cost_its_trust_and_it_recovers(rig, full, garbage):
    loop, read, trust = rig.start(), reader(full, rig), []

    def law(k, y):
        u = loop.step(garbage * np.array([1, -1, 1]) if 20 <= k < 24 else read(y))
        trust.append(loop.trusted)
        return u

    run = simulate(full.at([0.3]), full.initial_state([0.3]), law, steps=120)
    assert all(trust[:20]) and not any(trust[21:24]) and all(trust[-40:])
    assert run.running_cost[-1] < run.running_cost[0] / 2


@pytest.mark.parametrize(("stuck", "first"), [([0, 1, 2], 2), ([1], 40), ([0, 1, 2], 0)])
def test_a_stuck_sensor_costs_trust_within_thirteen_periods(rig, full, stuck, first):
    loop, read, held, trust = rig.start(), reader(full, rig), {}, []

    def law(k, y):
        readings = read(y)
        readings[stuck] = held.setdefault(min(k, first), readings[stuck])
        u = loop.step(readings)
        trust.append(loop.trusted)
        return u

    simulate(full.at([0.8]), full.initial_state([0.8]), law, steps=first + 20)
    assert all(trust[: first + 1]) and not any(trust[first + 13 :]) and "stuck" in loop.reason


def test_readings_without_noise_that_come_to_rest_are_not_stuck(rig, full):
    loop, nodes = rig.start(), rig.sensors.entries
    trusted = []

    def law(step, y):
        trusted.append(loop.trusted)
        return loop.step(y[nodes].round(8))

    readings = simulate(full.at([0.3]), full.initial_state([0.3]), law, steps=400).states[:, nodes].round(8)
    windows = np.lib.stride_tricks.sliding_window_view(readings[100:], REPEATS + 2, axis=0)
    assert np.ptp(windows, axis=-1).min() == 0 and all(trusted[100:])


def test_a_loop_that_does_not_settle_says_so_and_goes_on(rig, full):
    """The state swings on whatever the control, and no other check is left to notice."""
    read, y0 = reader(full, rig), full.initial_state([0.0])
    rig.envelope = replace(rig.envelope, coordinates=0 * rig.envelope.coordinates)
    loop, rig.most_strain, commands = rig.start(), np.inf, []
    for k in range(2 * rig.settling.periods):
        commands.append(loop.step(read(np.cos(k / 3) * y0)))
    assert "does not settle" in loop.reason and np.ptp(commands[-20:]) > 0.5 * abs(commands[0])


def test_wrong_readings_are_named(rig):
    for readings in ([1.0, 2.0], ["a", "b", "c"]):
        with pytest.raises(InputError, match=r"3 sensor|numbers"):
            rig.start().step(readings)


def test_the_stated_period_delay_and_rate_are_kept(folders):
    rig = load_controller(folders["slow"] / "controllers/rig.npz")
    with FullModel(load_case(folders["slow"] / "case.toml", {"control.lag": 0, "control.gain": 1})) as plant:
        u = closed_loop(plant, rig, mu=[0.8]).controls.ravel()
    assert u[0] == 0 and np.array_equal(u[1:-1:2], u[2::2])
    assert np.abs(np.diff(u)).max() == pytest.approx(0.06 * 0.5)
    assert rig.start().step([0.06, 0.06]) == pytest.approx(-0.06 * 0.5)
    assert rig.info["sensors"][1:] == ["corner"] and rig.info["points"][0][0] == pytest.approx(1)


OTHER_LAWS = {
    "as designed": lambda rig: rig.inner,
    "spread": lambda rig: replace(rig.inner, interval=3, spread=2),
    "lqg": lambda rig: Lqg(rig, TimeGrid(0.25, 32, "bdf2"), 0.0).design(1.0, 10.0),
}


@pytest.mark.parametrize(
    ("name", "law"), [*((name, "as designed") for name in KINDS), ("predictive", "spread"), ("slow", "lqg")]
)
def test_the_c_code_is_the_python_loop_through_gaps_garbage_and_recovery(folders, name, law, tmp_path):
    rig = load_controller(folders[name] / "controllers/rig.npz")
    rig.inner = OTHER_LAWS[law](rig)
    rig.save(tmp_path / "rig.npz")
    (source,) = export(tmp_path / "rig.npz").files
    execute(
        "cc",
        "-std=c99",
        "-pedantic",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-O2",
        "-shared",
        "-fPIC",
        source,
        "-o",
        tmp_path / "rig.so",
    )
    assert "alloc" not in execute("nm", "-u", tmp_path / "rig.so").stdout
    library, memory, loop = ctypes.CDLL(str(tmp_path / "rig.so")), np.full(10**5, np.nan), rig.start()
    library.spod_rig_start(memory.ctypes)
    in_python, trust, frozen = loop.step, [], {}

    def in_both(readings, *_):
        k, u = len(trust), np.empty(1)
        readings[0] = {10: np.nan, 11: np.inf, 20: 1e9, 30: 0.15, 31: -0.1}.get(k, readings[0])
        readings[:] = np.nan if 45 <= k < 50 else readings
        readings[1] = frozen.setdefault(58 if 58 <= k < 74 else k, readings[1])
        trust.append(bool(library.spod_rig_step(memory.ctypes, readings.ctypes, u.ctypes)))
        np.testing.assert_allclose(u, in_python(readings), atol=1e-9)
        assert trust[-1] == loop.trusted
        return u

    # In closed loop: readings that ignore the control would make the filter chaotic, and rounding errors grow.
    loop.step, rig.start, mu = in_both, lambda: loop, np.array([0.5])
    with FullModel(load_case(folders[name] / "case.toml")) as plant:
        simulate(plant.at(mu), plant.initial_state(mu), Feedback(plant, rig, mu), steps=160)
    assert not trust[20] and any(trust[21:]) and not trust[49] and not trust[72]


def test_a_rig_describes_itself_away_from_its_run_folder(folders, tmp_path):
    (header,) = export(shutil.copy(folders["slow"] / "controllers/rig.npz", tmp_path)).headers
    text = header.read_text().replace("\n * ", " ")
    assert "NOT KNOWN" not in text and '"left" (x = 0, y from 0 to 1)' in text and "begin to act 0.25 later" in text


def test_both_c_files_link_into_a_cpp_program(folders, tmp_path):
    sources = [export(folders["plain"], tmp_path, format="c", controller=name).files[0] for name in ("rig", "tt")]
    (tmp_path / "main.cpp").write_text(
        '#include "rig_controller.h"\n#include "tt_controller.h"\n'
        "int main() { static spod_rig_loop loop; double r[spod_rig_SENSORS] = {0.05, 0.05, 0.05}, z[8] = {}, u[1];"
        " spod_rig_start(&loop); return !spod_rig_step(&loop, r, u) + spod_tt_reduced(z, 0, nullptr, u); }"
    )
    execute("cc", "-c", *sources, cwd=tmp_path)
    execute("c++", "main.cpp", "rig_controller.o", "tt_controller.o", "-o", "main", cwd=tmp_path)
    execute(tmp_path / "main")


def test_it_runs_with_numpy_alone(folders):
    blocked = "import sys; sys.modules.update(dict.fromkeys(['numba', 'scipy', 'pydantic', 'mpi4py']))"
    python(
        "-c",
        f"{blocked}; import spod_fenicsx as s; assert s.load_controller(sys.argv[1]).start().step([0.05] * 3)[0] < 0",
        folders["plain"] / "controllers/rig.npz",
    )


@pytest.mark.slow
def test_simulate_runs_for_any_time_and_reports_trust(folders):
    arguments = "simulate", folders["plain"] / "case.toml", "--controller", folders["plain"] / "controllers/rig.npz"
    held = json.loads(spod(*arguments, "--duration", 80, "--json").stdout)
    assert held["trusted"] and held["late_cost"] < held["cost"] / 1000
    far = spod(*arguments, "--duration", 2, "--json", *flags({"initial.mean": 0.4}))
    assert not json.loads(far.stdout)["trusted"] and "lost trust" in far.stderr
    assert "--duration" in spod(*arguments, "--duration", 1e15, expect=2).stderr


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"control.period": 0.3}, "whole multiple"),
        ({"control.rate": [1, 2]}, "control.rate"),
        ({"sensors.bias": [1, 2]}, "sensors.bias has 2 numbers"),
        ({"sensors.where": "x > 2"}, "sensors.where"),
        ({"sensors.outputs": ["tap"]}, "no output"),
        ({"sensors.wall": ["roof"]}, "roof"),
    ],
)
def test_impossible_settings_are_refused_before_any_work(tmp_path, change, words):
    with pytest.raises(InputError, match=words):
        Study("burgers", tmp_path / "run", overrides=PLANT | change)
    assert not (tmp_path / "run").exists()
