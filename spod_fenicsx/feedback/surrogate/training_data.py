"""Training data for a tensor train: what a teacher does along closed loops of the reduced model, and beside them."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.feedback.laws.planner import Planner, tracking_gains
from spod_fenicsx.feedback.tuning import Scenario, closed_loop
from spod_fenicsx.optimal import Trajectory, optimize
from spod_fenicsx.reduced import ReducedModel

_NEIGHBOURS = 3
_NUDGE = 0.1


@dataclass(frozen=True)
class Lesson:
    """Points x = [1, t, mu, z] with their controls and weights; the first `steps` lie on the closed loop itself."""

    x: Array
    u: Array
    weights: Array
    steps: int
    cost: float

    @property
    def path(self) -> Array:
        return self.x[: self.steps]


def path_points(model: ReducedModel, run: Trajectory, scenario: Scenario, modes: int) -> Array:
    """x = [1, t, mu, z] at the start of each step."""
    steps = len(run.controls)
    mu = np.tile(model.measurement.augmented(scenario.mu)[1:], (steps, 1))
    return np.column_stack([np.ones(steps), model.grid.dt * np.arange(steps), mu, run.states[:-1, :modes]])


def ask(teacher: Controller, x: Array) -> Array:
    """The teacher's control at one point x = [1, t, mu, z]; modes that x lacks are zero."""
    split, z = 2 + teacher.measurement.parameters, np.zeros(teacher.modes)
    z[: len(x) - split] = x[split:]
    return teacher._memoryless(z, x[1], x[2:split])


def lesson(model: ReducedModel, teacher: Controller, scenario: Scenario, modes: int, seed: int) -> Lesson | None:
    """One closed loop of the teacher and nudged copies of its states; None if the teacher cannot hold the state.

    Points hold the first `modes` modes, which the pupil sees. A planner's lesson is one optimum: its gains label
    the copies, and its curvature weighs each error by what it adds to the relative cost.
    """
    with suppress(NumericalError):
        if isinstance(teacher, Planner):
            return _optimal_lesson(model, scenario, modes, seed, receding=teacher.interval is not None)
        if (run := closed_loop(model, teacher, scenario)) is not None:
            x = _with_neighbours(model, run, scenario, modes, seed)[0]
            u = np.array([ask(teacher, point) for point in x])
            return Lesson(x, u, np.full(u.shape, 1 / (run.cost or 1.0)), len(run.controls), run.cost)
    return None


def _optimal_lesson(model: ReducedModel, scenario: Scenario, modes: int, seed: int, *, receding: bool) -> Lesson | None:
    system = model.at(scenario.mu)
    starts = [run for run in system.starts(scenario.z, model.grid.steps) if run.running_cost.max() <= scenario.peak]
    if not starts:
        return None
    optimum = optimize(
        system, scenario.z, start=min(starts, key=lambda run: run.cost), tolerance=1e-5, max_iterations=60
    )
    run = optimum.trajectory
    gains = optimum.gains.feedback if receding else tracking_gains(system, optimum)
    x, nudges = _with_neighbours(model, run, scenario, modes, seed)
    u = run.controls + np.einsum("kij,ckj->cki", gains[:, :, :modes], nudges)
    softness = np.einsum("kii->ki", optimum.gains.inverse_curvature)
    # A control on its bound has no curvature of its own.
    curvature = 1 / np.where(softness > 0, softness, softness.max() or 1.0)
    weights = np.tile(curvature / (run.cost or 1.0), (len(nudges), 1))
    return Lesson(x, u.reshape(len(x), -1), weights, len(run.controls), run.cost)


def _with_neighbours(
    model: ReducedModel, run: Trajectory, scenario: Scenario, modes: int, seed: int
) -> tuple[Array, Array]:
    """The path's points and nudged copies, stacked; and the nudges (1 + copies, steps, modes), the first zero."""
    path, z = path_points(model, run, scenario, modes), run.states[:-1, :modes]
    generator = np.random.default_rng(seed)
    # Errors of the model and of the measurement reach the weak modes more than the trajectories do.
    spread = np.mean(z**2, axis=0) ** 0.25
    spread = np.maximum(spread, 0.05 * spread.max()) + 1e-300
    sizes = np.linalg.norm(z, axis=1, keepdims=True)
    sizes = _NUDGE * np.maximum(sizes, 0.2 * np.sqrt(np.mean(sizes**2)))
    nudges = generator.standard_normal((1 + _NEIGHBOURS, *z.shape)) * sizes * (spread / (np.linalg.norm(spread) or 1.0))
    nudges[0] = 0
    x = np.tile(path, (len(nudges), 1))
    x[:, -modes:] += nudges.reshape(-1, modes)
    return x, nudges
