"""One control of each fast law, and the tensor train's fit."""

import ctypes
import json
import shutil
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from itertools import cycle
from pathlib import Path

import numpy as np
from measuring import NO_VERDICT, RELEASE, Row, checked_out, in_turns, script, spod, timed
from numpy.polynomial.legendre import leggauss, legvander
from scipy.linalg import solve_discrete_are

import spod_fenicsx
from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.laws.regulator import Regulator
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, TrainLaw
from spod_fenicsx.synthesis.train.cross_process import CrossProcess

_NODES, _RANK, _TOLERANCE = 6, 16, 1e-3


def _study(folder: Path) -> tuple[spod_fenicsx.ReducedModel, Regulator, Array]:
    """The model, its discrete SDRE, and the reduced states of that closed loop from the cos state."""
    spod("reduce", "burgers", "-o", folder / "burgers", "--set=basis.size=20")
    model = spod_fenicsx.load_model(folder / "burgers/model.npz")
    sdre = Regulator(model, state_dependent=True, discount=0.02)
    z = model.measure(0.5 * np.prod(np.cos(np.pi * model.coordinates), axis=1))
    return model, sdre, spod_fenicsx.simulate(model.at(), z, lambda k, z: sdre.reduced(z)).states


def _scipy_sdre(sdre: Regulator, z: Array) -> Array:
    """The same law through scipy.linalg.solve_discrete_are."""
    point, n, dt = sdre.operating_point(), len(z), sdre.model.grid.dt
    frozen = sdre.frozen_matrices(point, z)
    step = np.eye(frozen.shape[1])
    step[:n] = np.linalg.solve(np.eye(n) - dt * frozen[:, :n], np.hstack([np.eye(n), dt * frozen[:, n:]]))
    stage, decayed = step.T @ point.design.cost @ step, np.exp(-sdre.discount * dt) * step[:n]
    stage = (stage + stage.T) / 2
    value = solve_discrete_are(decayed[:, :n], decayed[:, n:], stage[:n, :n], stage[n:, n:], s=stage[:n, n:])
    total = stage + decayed.T @ value @ decayed
    return -np.linalg.solve(total[n:, n:], total[n:, :n] @ z)


def _latency_row(work: str, law: spod_fenicsx.Controller, against: str, baseline: Callable, z: Array, y: Array) -> Row:
    np.testing.assert_allclose([law.reduced(row) for row in z], [baseline(row) for row in z], rtol=1e-6, atol=1e-12)
    pairs = (law.reduced, cycle(z)), (law, cycle(y)), (baseline, cycle(z))
    calls = [lambda call=call, rows=rows: call(next(rows)) for call, rows in pairs]
    reduced, projected, theirs = in_turns(calls, rounds=10, repeats=len(z))
    microseconds = 1e6 * np.array([np.quantile(reduced, 0.99), np.median(projected), np.quantile(projected, 0.99)])
    note = "99% within {:.1f} us; with the projection {:.1f} us, 99% within {:.1f} us".format(*microseconds)
    return Row(work, np.median(reduced), against, np.median(theirs), note=note)


def latency(folder: Path) -> list[Row]:
    model, sdre, z = _study(folder)
    generator, modes = np.random.default_rng(0), model.modes
    ranks = [1, *[_RANK] * (modes - 1), 1]
    cores = [generator.standard_normal((ranks[k], _NODES, ranks[k + 1])) / _RANK**0.5 for k in range(modes)]
    identity = np.eye(2 + modes)
    law = TrainLaw(identity[2:], identity[:1], 0 * identity[:1], cores, np.ones((1, 1, 1)))

    def numpy_loop(state: Array) -> Array:
        row = np.ones(1)
        for core, polynomials in zip(cores, legvander(state, _NODES - 1), strict=True):
            row = row @ np.tensordot(polynomials, core, (0, 1))
        return row

    train, y = TensorTrain(model.measurement, model.bounds, law, 1.0), model.reconstruct(z)
    return [
        _latency_row("one SDRE control, 20 modes", sdre, "SciPy's solver", partial(_scipy_sdre, sdre), z, y),
        _latency_row("one TT control, 20 modes, rank 16", train, "a NumPy loop", numpy_loop, z, y),
    ]


def mpc(folder: Path) -> list[Row]:
    """Both versions plan on the model that `release` wrote."""
    path = folder / "step-release/model.npz"
    runs = [json.loads(script("planning.py", path, source=source)) for source in (None, checked_out(RELEASE, folder))]
    ours, theirs = (np.quantile(run["seconds"], 0.99) for run in runs)
    note = "the mean cost is {:.2f} against {:.2f}".format(*(np.mean(run["costs"]) for run in runs))
    return [Row("one `mpc` call at 70 modes, 99th percentile", ours, RELEASE, theirs, note=note)]


def rig(folder: Path) -> list[Row]:
    """The step's rig with each law. It reuses the run of `fit_step`."""
    if not (folder / "step/controllers/rig.npz").exists():
        spod("fit", "step", "-o", folder / "step", NO_VERDICT, ranks=2)
    copies = {law: folder / f"step-{law}" for law in ("train", "predictive")}
    for law, copy in copies.items():
        shutil.copytree(folder / "step", copy, dirs_exist_ok=True)
        spod("fit", "step", "-o", copy, f"--set=sensors.law={law}", NO_VERDICT, ranks=2)
    return [_rig_row(copy) for copy in copies.values()]


def _rig_row(folder: Path) -> Row:
    """On the readings of a training run, in C and in Python."""
    path = folder / "controllers/rig.npz"
    controller = spod_fenicsx.load_controller(path)
    source, shared = folder / "rig.c", folder.resolve() / "rig.so"
    spod_fenicsx.export(path, source)
    subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", shared], check=True)
    library = ctypes.CDLL(str(shared))
    states = np.load(min(folder.glob("snapshots/train-*.npz")))["states"]
    readings, memory, u = controller.measurement(states).copy(), np.zeros(2**22), np.zeros(controller.bounds.inputs)
    loop_at, u_at, *rows = (ctypes.c_void_p(array.ctypes.data) for array in (memory, u, *readings))
    seconds = []
    for _ in range(10):
        loop = controller.start()
        library.spod_rig_start(loop_at)
        in_c = [timed(partial(library.spod_rig_step, loop_at, row, u_at))[0] for row in rows]
        in_python, controls = zip(*(timed(partial(loop.step, row)) for row in readings), strict=True)
        np.testing.assert_allclose(u, controls[-1], rtol=1e-6)
        seconds.append([in_c, in_python])
    ours, theirs = np.median(seconds, axis=(0, 2))
    law, modes = controller.info["law"], controller.info["modes"]
    work = f"one step of a {law} rig in C, {modes} modes, {readings.shape[1]} sensors"
    note = f"99% within {1e6 * np.quantile(np.array(seconds)[:, 0], 0.99):.0f} us"
    return Row(work, ours, "Python", theirs, note=note)


def tt_fit(folder: Path) -> list[Row]:
    """Both fit the SDRE on the same box, and both times include loading torch."""
    model, sdre, z = _study(folder)
    states = model.reconstruct(z[:1] * np.array([[0.25], [0.5], [0.75], [1.0]]))
    subprocess.run([sys.executable, "-c", "import tntorch"], check=True)  # into the file cache
    ours, train = timed(lambda: spod_fenicsx.fit_tensor_train(sdre, model, states, method="cross", samples=4))
    scale, shift = np.diag(train.train.coordinates[:, 2:]), train.train.coordinates[:, 0]
    grid, calls = leggauss(_NODES)[0], []

    def entries(indices: Array) -> Array:
        calls.append(len(indices))
        return np.array([_scipy_sdre(sdre, (s - shift) / scale)[0] for s in grid[indices]])

    def plain() -> list[Array]:
        with CrossProcess() as process:
            return process.cross(entries, [_NODES] * model.modes, _TOLERANCE, 30, 0)

    theirs, cores = timed(plain)
    cores = [np.linalg.solve(legvander(grid, _NODES - 1), core) for core in cores]
    law = TrainLaw(train.train.coordinates, train.train.features, 0 * train.train.linear, cores, np.ones((1, 1, 1)))
    points = (np.random.default_rng(1).uniform(-1, 1, (500, model.modes)) - shift) / scale
    x, truth = np.pad(points, ((0, 0), (2, 0))) + np.eye(1, 2 + model.modes), [sdre.reduced(row) for row in points]
    errors = [np.linalg.norm(fit(x) - truth) / np.linalg.norm(truth) for fit in (train.train, law)]
    note = (
        f"{train.info['teacher_calls']:,} Riccati solves and a held-out error of {errors[0]:.1e}, "
        f"against {sum(calls):,} and {errors[1]:.1e}"
    )
    return [Row("TT fit", ours, "tntorch over SciPy", theirs, note=note)]
