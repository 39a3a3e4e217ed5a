"""Optimal control, whole runs, the POD and scaling. Each function takes the benchmark's folder."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from measuring import Row, in_turns, spod, stored_optima, timed

import spod_fenicsx


def _fresh(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    return folder


def _warm_caches(folder: Path, case: str) -> None:
    small = ["--set=time.steps=4", "--set=time.end=1", "--set=sampling.count=2"]
    spod("snapshots", case, "-o", _fresh(folder / "warm-up"), *small)


def _optima(folder: Path, case: str, compared: int, target: str) -> list[Row]:
    """A study's snapshots on one rank and on two, and the baseline on its first samples."""
    from spod_fenicsx.stack import MPI  # noqa: F401  (before DOLFINx)

    # isort: split
    from baseline import seconds_to_optimum

    _warm_caches(folder, case)
    alone, megabytes = spod("snapshots", case, "-o", _fresh(folder / f"{case}-1"))
    samples = stored_optima(folder / f"{case}-1")
    plain = [seconds_to_optimum(case, sample["mu"], float(sample["cost"])) for sample in samples[:compared]]
    evaluations, iterations = [run["evaluations"] for run in plain], [int(sample["iterations"]) for sample in samples]
    note = (
        f"{np.mean(iterations):.1f} iterations; the baseline, on {compared} samples, {np.mean(evaluations):.0f} "
        f"evaluations to {', '.join(format(run['cost_ratio'], '.6f') for run in plain)} times our cost"
    )
    ours, baseline = (np.mean([run["seconds"] for run in runs]) for runs in (samples, plain))
    rows = [Row(f"one {case} optimum, mean of {len(samples)}", ours, "L-BFGS-B", baseline, target, megabytes, note)]
    if case == "step":
        both, megabytes = spod("snapshots", case, "-o", _fresh(folder / "step"), ranks=2)
        rows.append(Row("step snapshots, 2 ranks", both, "1 rank", alone, "1.8x", megabytes))
        rest, megabytes = spod("run", case, "-o", folder / "step", ranks=2)
        rows.append(Row("whole `spod run step`, 2 ranks", both + rest, target="10 min", megabytes=megabytes))
        rows.append(_reduced_optimum(folder / "step", samples, ours))
    return rows


def _reduced_optimum(run: Path, samples: list[dict[str, np.ndarray]], full_seconds: float) -> Row:
    model = spod_fenicsx.load_model(run / "model.npz").truncated(20)

    def seconds(mu: np.ndarray) -> float:
        z = model.measure(model.reconstruct(np.zeros(20), mu=mu), mu)
        return timed(lambda: spod_fenicsx.optimize(model.at(mu), z, tolerance=5e-7))[0]

    seconds(samples[0]["mu"])
    ours = float(np.mean([seconds(sample["mu"]) for sample in samples]))
    return Row("reduced step optimum, 20 modes", ours, "our full optimum", full_seconds, "50x")


def step(folder: Path) -> list[Row]:
    return _optima(folder, "step", 2, "10x")


def burgers(folder: Path) -> list[Row]:
    return _optima(folder, "burgers", 3, "20x")


def pod(folder: Path) -> list[Row]:
    """The step's own snapshots, so `step` has to run first."""
    from pymor.algorithms.pod import pod as pymor_pod
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator

    set_log_levels({"pymor": "ERROR"})
    with spod_fenicsx.FullModel(spod_fenicsx.load_case("step")) as full:
        runs = map(np.load, sorted(folder.glob("step/snapshots/train-*.npz")))
        snapshots = np.hstack([full.homogeneous(run["states"], run["controls"], run["mu"]) for run in runs])
        mass, comm = full.mass, full.comm
    product = NumpyMatrixOperator(mass.tocsr())
    vectors = product.source.from_numpy(np.asfortranarray(snapshots))
    values = {}

    def ours() -> None:
        values["ours"] = spod_fenicsx.pod(snapshots, mass, comm, size=100).singular_values[:100]

    def theirs() -> None:
        values["theirs"] = pymor_pod(vectors, product=product, modes=100, rtol=0)[1]

    mine, other = map(np.median, in_turns([ours, theirs], rounds=3))
    note = f"the singular values agree to {np.abs(values['ours'] / values['theirs'] - 1).max():.0e}"
    shape = f"{snapshots.shape[0]:,} x {snapshots.shape[1]:,}"
    return [Row(f"POD, {shape}, 100 modes", mine, "pyMOR's method of snapshots", other, "2x", note=note)]


def two_cores(folder: Path) -> list[Row]:
    """What the machine allows two ranks: the same optimum in two processes that share nothing."""

    def optimum(_: object = None) -> tuple[float, float]:
        return spod("optimize", "step", "--set=time.end=5", "--set=time.steps=20")

    _warm_caches(folder, "step")
    before, megabytes = optimum()
    with ThreadPoolExecutor(2) as pool:
        together = max(pool.map(optimum, range(2)))[0]
    in_turn = before + optimum()[0]
    return [Row("two short step optima, side by side", together, "in turn", in_turn, megabytes=megabytes)]


def more_samples(folder: Path) -> list[Row]:
    def reduce(count: int, ranks: int) -> tuple[float, float]:
        return spod("reduce", "burgers", "-o", _fresh(folder / "many"), f"--set=sampling.count={count}", ranks=ranks)

    _warm_caches(folder, "burgers")
    (few, little), (many, much), (alone, _) = reduce(20, 2), reduce(200, 2), reduce(200, 1)
    return [
        Row("`spod reduce burgers`, 200 samples, 2 ranks", many, "1 rank", alone, "1.8x", much),
        Row("the same with 20 samples", few, megabytes=little),
    ]


def more_dofs(folder: Path) -> list[Row]:
    """One optimum from a cold start over the first eighth of the horizon, on the step's mesh and on a finer one."""
    short = ["--set=time.end=2.5", "--set=time.steps=10"]
    rows = []
    for name, mesh in (
        ("11,801", []),
        ("about 120,000", ["--set=mesh.file=builtin:step.geo", "--set=mesh.size=0.031"]),
    ):
        seconds, megabytes = spod("optimize", "step", *short, *mesh)
        rows.append(Row(f"`spod optimize step`, 10 steps, {name} unknowns", seconds, megabytes=megabytes))
    return rows


def start_up(folder: Path) -> list[Row]:
    seconds, megabytes = np.median([spod("--help") for _ in range(5)], axis=0)
    return [Row("`spod --help`", seconds, target="0.5 s", megabytes=megabytes)]
