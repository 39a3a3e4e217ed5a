"""Optimal control, the demo, the POD and scaling. Each function takes the benchmark's folder."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from measuring import RELEASE, Row, checked_out, fresh, in_turns, measured, script, spod, stored_optima, warm_caches

import spod_fenicsx


def _optima(folder: Path, case: str, count: int, compared: int, taped: bool = False) -> list[Row]:
    """Both sides solve the same samples: the first from no control, and the last ones knowing the earlier optima."""
    from spod_fenicsx.stack import MPI  # noqa: F401  (before DOLFINx)

    # isort: split
    from baseline import WITHIN, seconds_to_optimum

    warm_caches(folder, case)
    settings = f"--set=sampling.count={count}", f"--set=solver.tolerance={WITHIN}"
    alone, megabytes = spod("snapshots", case, "-o", fresh(folder / f"{case}-1"), *settings)
    samples, rows = stored_optima(folder / f"{case}-1"), []
    earlier = np.mean([sample["controls"] for sample in samples[:-compared]], axis=0)
    if taped:
        each = float(script("taped.py", min(folder.glob(f"{case}-1/snapshots/train-*.npz"))).split()[-1])
    for kind, chosen, start in (("cold", samples[:1], 0 * earlier), ("in a study", samples[-compared:], earlier)):
        plain = [seconds_to_optimum(case, sample["mu"], float(sample["cost"]), start) for sample in chosen]
        ours, baseline = (float(np.mean([run["seconds"] for run in runs])) for runs in (chosen, plain))
        note = "the baseline ends at " + ", ".join(format(run["cost_ratio"], ".6f") for run in plain) + " of our cost"
        rows.append(Row(f"one {case} optimum, {kind}", ours, "L-BFGS-B", baseline, megabytes, note))
        if taped:
            evaluations = np.mean([run["evaluations"] for run in plain])
            note = f"dolfinx-adjoint takes {each:.1f} s for one of L-BFGS-B's {evaluations:.0f} evaluations"
            rows.append(replace(rows[-1], against="dolfinx-adjoint", baseline=each * evaluations, note=note))
    both, megabytes = spod("snapshots", case, "-o", fresh(folder / f"{case}-2"), *settings, ranks=2)
    return [*rows, Row(f"{count} {case} optima, 2 ranks", both, "1 rank", alone, megabytes)]


def step(folder: Path) -> list[Row]:
    return _optima(folder, "step", 12, 1, taped=True)


def burgers(folder: Path) -> list[Row]:
    return _optima(folder, "burgers", 20, 3)


def release(folder: Path) -> list[Row]:
    """The step's design by the first release, on whose model `mpc` plans."""
    source = checked_out(RELEASE, folder)
    warm_caches(folder, "step", source)
    seconds, megabytes = spod("fit", "step", "-o", fresh(folder / "step-release"), ranks=2, source=source)
    return [Row(f"`spod fit step` of {RELEASE}, 2 ranks", seconds, megabytes=megabytes)]


def demo(folder: Path) -> list[Row]:
    flow = Path(__file__).parents[1] / "demos/flow.py"
    seconds, megabytes = measured(
        sys.executable, flow, "cylinder", fresh(folder / "demo"), "--coarse", "--limit=30", ranks=2
    )
    return [Row("`make demo`", seconds, megabytes=megabytes)]


def pod(folder: Path) -> list[Row]:
    """The step's own snapshots, so `step` has to run first."""
    from pymor.algorithms.pod import pod as pymor_pod
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator

    set_log_levels({"pymor": "ERROR"})
    with spod_fenicsx.FullModel(spod_fenicsx.load_case("step")) as full:
        runs = map(np.load, sorted(folder.glob("step-1/snapshots/train-*.npz")))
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
    return [Row(f"POD, {shape}, 100 modes", mine, "pyMOR's method of snapshots", other, note=note)]


def more_samples(folder: Path) -> list[Row]:
    def reduce(count: int, ranks: int) -> tuple[float, float]:
        return spod("reduce", "burgers", "-o", fresh(folder / "many"), f"--set=sampling.count={count}", ranks=ranks)

    warm_caches(folder, "burgers")
    (few, little), (many, much), (alone, _) = reduce(20, 2), reduce(200, 2), reduce(200, 1)
    return [
        Row("`spod reduce burgers`, 200 samples, 2 ranks", many, "1 rank", alone, much),
        Row("the same with 20 samples", few, megabytes=little),
    ]


def start_up(folder: Path) -> list[Row]:
    seconds, megabytes = np.median([spod("--help") for _ in range(5)], axis=0)
    return [Row("`spod --help`", seconds, megabytes=megabytes)]
