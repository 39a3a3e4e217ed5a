"""The paper's error indicators, on the full model."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.basis.projection import split
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.laws.planner import Planner
from spod_fenicsx.loop.feedback import Feedback
from spod_fenicsx.loop.hardware import Hardware
from spod_fenicsx.optimal import optimize, replay, simulate
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.study.samples import Sample, compute_samples, optimal_solver, require_all
from spod_fenicsx.study.workspace.context import Context


def reduction_errors(
    context: Context, model: ReducedModel, samples: Sequence[Sample], tracked: bool
) -> dict[str, list[float]]:
    """E_J = |J(u*) - J(u_red)| and E_y = dt sum_k |y_k(u*) - y_k(u_red)|, in the mass norm, for each sample.

    "E_y2" is that sum with the norms squared, and "projection" the relative root-mean-square error of the optimum's
    snapshots in the basis.
    """
    full = context.whole

    def errors(sample: Sample) -> tuple[float, float, float, float]:
        best, mu = sample.trajectory(), sample.mu
        y0, follow = best.states[0], Feedback(full, Planner(model), mu, Hardware(ideal=True))
        inside, outside = split(full.homogeneous(best.states, best.controls, mu), model.basis, full.mass)
        missed = float(np.sqrt(outside.sum() / (outside.sum() + np.sum(inside**2) or 1.0)))
        try:
            if tracked:
                run = simulate(full.at(mu), y0, follow)
            else:
                run = replay(full.at(mu), y0, optimize(model.at(mu), model.measure(y0, mu)).trajectory.controls)
        except NumericalError:
            return np.inf, np.inf, np.inf, missed
        gaps = (run.states[1:] - best.states[1:]).T
        squares, dt = np.einsum("ij,ij->j", gaps, full.mass @ gaps), full.grid.dt
        return abs(run.cost - best.cost), float(dt * np.sqrt(squares).sum()), float(dt * squares.sum()), missed

    require_all(
        compute_samples(context, samples, optimal_solver(context, None), "Optima to compare with"), len(samples)
    )
    found = context.workers.map(errors, samples, f"Errors with {model.modes} modes")
    return {name: [row[column] for row in found] for column, name in enumerate(("E_J", "E_y", "E_y2", "projection"))}


def tt_errors(context: Context, train: Controller, teacher: Controller, mus: Sequence[Array]) -> list[float]:
    """E_TT = |J(train) - J(teacher)| for each mu."""
    full, train, teacher = context.full, copy(train), copy(teacher)
    train.envelope = teacher.envelope = None  # Two loops that lose trust and let go would agree exactly.

    def cost(task: tuple[Controller, Array]) -> float:
        controller, mu = task
        try:
            return simulate(full.at(mu), full.initial_state(mu), Feedback(full, controller, mu)).cost
        except NumericalError:
            return np.nan

    costs = context.workers.map(cost, [(law, mu) for mu in mus for law in (train, teacher)], "Train and teacher")
    return np.nan_to_num(np.abs(np.subtract(costs[::2], costs[1::2])), nan=np.inf).tolist()
