"""Stage 1: the controlled trajectories of the training samples."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import draw_parameters
from spod_fenicsx.feedback.registry import read_controller
from spod_fenicsx.loop.feedback import Feedback
from spod_fenicsx.optimal import Trajectory, simulate
from spod_fenicsx.parallel import on_root
from spod_fenicsx.study.greedy import greedy_indices
from spod_fenicsx.study.samples import Sample, SampleSolver, compute_samples, named_sample, optimal_solver, require_all
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.keys import digest_of


def training_solver(context: Context) -> SampleSolver:
    case, full = context.case, context.full
    control = "none" if case.basis.source == "uncontrolled" else case.sampling.control
    if control == "optimal":
        return optimal_solver(context, case.sampling.accuracy)
    keys, group, key = context.run_keys, "physics", [str(control)]
    if control == "sdre":
        from spod_fenicsx.study.dense_sdre import dense_sdre

        sdre, key = dense_sdre(full), [control, str(case.feedback.design), str(case.feedback.discount)]
    if control == "file":
        path = Path(str(case.sampling.controller))
        controller = on_root(context.workers.world, lambda: read_controller(path))
        keys, group, key = context.keys, "loop", [digest_of(controller), str(case.sensors.noise)]

    def solve(mu: Array, start: Trajectory | None) -> tuple[Trajectory, dict[str, float]]:
        law = sdre if control == "sdre" else Feedback(full, controller, mu) if control == "file" else None
        return simulate(full.at(mu), full.initial_state(mu), law), {"iterations": 0}

    return SampleSolver(lambda mu: keys.of_run(group, mu, key), solve, optimises=False)


def training_samples(context: Context, solver: SampleSolver) -> list[Sample]:
    case, folder = context.case, context.folder.snapshots
    if case.basis.source != "statistical":
        return [named_sample(folder, "mean", np.zeros(case.parameters.count), solver)]
    indices = greedy_indices(context) if case.sampling.method == "greedy" else range(case.sampling.count)
    return [named_sample(folder, f"train-{i:04d}", draw_parameters(case, "train", i), solver) for i in indices]


def mean_sample(context: Context) -> Sample:
    """The optimum at mu = 0, which the baselines need."""
    mu = np.zeros(context.case.parameters.count)
    return named_sample(
        context.folder.evaluation, "baseline", mu, optimal_solver(context, context.case.sampling.accuracy)
    )


def unseen_samples(context: Context, mus: Sequence[Array] | None = None, accuracy: float | None = None) -> list[Sample]:
    """The optima at the given mu, or at the case's test samples; `accuracy` is that of `optimal_solver`."""
    case, solver = context.case, optimal_solver(context, accuracy)
    if mus is None:
        mus = [draw_parameters(case, "test", index, case.evaluation.spread) for index in range(case.evaluation.count)]
    return [named_sample(context.folder.evaluation, f"test-{i:04d}", mu, solver) for i, mu in enumerate(mus)]


def make_snapshots(context: Context, *, with_mean: bool = False) -> list[Sample]:
    """`with_mean` solves `mean_sample` alongside, where it would later keep all ranks but one waiting."""
    context.workers.display.begin("snapshots")
    solver = training_solver(context)
    samples = training_samples(context, solver)
    mean = [mean_sample(context)] if with_mean and solver.optimises else []
    label = "Optimal runs of the samples" if solver.optimises else "Runs of the samples"
    failures = compute_samples(context, [*samples, *mean], solver, label)
    failures.pop("baseline", None)
    require_all(failures, len(samples))
    return samples
