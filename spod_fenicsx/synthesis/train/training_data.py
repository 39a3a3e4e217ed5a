"""Training data for a tensor train: what a teacher does along closed loops of the reduced model, and beside them."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.feedback.laws.planner import Planner, tracking_gains
from spod_fenicsx.feedback.laws.receding import Plan, Receding
from spod_fenicsx.optimal import Optimum, Trajectory, optimize, simulate
from spod_fenicsx.optimal.model import TerminalCost
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.synthesis.problem import ReducedStart, closed_loop

_NEIGHBOURS = 3
_NUDGE = 0.1
# Nearer to the target than this share of a typical state, errors count absolutely, and further away relatively.
_NEAR = 0.15


@dataclass(frozen=True)
class Demonstration:
    """Points x = [1, t, mu, z] with their controls and weights; the first `steps` lie on the closed loop itself.

    `cost` includes the `terminal` cost, if there is one. `stake` is the most that control changes of it.
    """

    scenario: ReducedStart
    x: Array
    u: Array
    weights: Array
    steps: int
    cost: float
    stake: float
    terminal: TerminalCost | None = None

    @property
    def path(self) -> Array:
        return self.x[: self.steps]

    def regret(self, run: Trajectory | None) -> float:
        """How far another run from the same state is from the teacher's cost, as a share of the stake.

        Beating the teacher counts as an error too: it is luck.
        """
        if run is None:
            return np.inf
        cost = run.cost + (self.terminal(run.states[-1]) if self.terminal else 0.0)
        return abs(cost - self.cost) / (self.stake or 1.0)


def is_planning(teacher: Controller) -> bool:
    """Whether one call is an optimisation, which then labels a whole path and its neighbourhood."""
    return isinstance(teacher, Planner | Receding)


def path_points(model: ReducedModel, run: Trajectory, scenario: ReducedStart, modes: int) -> Array:
    """x = [1, t, mu, z] at the start of each step."""
    steps = len(run.controls)
    mu = np.tile(model.measurement.augmented(scenario.mu)[1:], (steps, 1))
    return np.column_stack([np.ones(steps), model.grid.dt * np.arange(steps), mu, run.states[:-1, :modes]])


def ask(teacher: Controller, x: Array) -> Array:
    """The teacher's control at one point x = [1, t, mu, z]; modes that x lacks are zero."""
    split, z = 2 + teacher.measurement.parameters, np.zeros(teacher.modes)
    z[: len(x) - split] = x[split:]
    return teacher.bounds.clip(teacher._control(z, x[1], x[2:split]))


def demonstrate(
    model: ReducedModel, teacher: Controller, scenario: ReducedStart, modes: int, seed: int
) -> Demonstration | None:
    """One closed loop of the teacher and nudged copies of its states; None if the teacher cannot hold the state.

    Points hold the first `modes` modes, which the train sees. A planning teacher shows one optimum: its gains
    label the copies, and its curvature weighs each error by what it adds to the cost.
    """
    with suppress(NumericalError):
        if isinstance(teacher, Receding):
            return _without_clock(model, teacher, scenario, modes, seed)
        if isinstance(teacher, Planner):
            return _by_the_clock(model, teacher, scenario, modes, seed)
        if (run := closed_loop(model, teacher, scenario)) is not None:
            x = _with_neighbours(model, run, scenario, 0.0, modes, seed)[0]
            u = np.array([ask(teacher, point) for point in x])
            weights = np.full(u.shape, 1 / (abs(run.cost) or 1.0))
            return Demonstration(scenario, x, u, weights, len(run.controls), run.cost, abs(run.cost))
    return None


def _by_the_clock(
    model: ReducedModel, teacher: Planner, scenario: ReducedStart, modes: int, seed: int
) -> Demonstration | None:
    system = model.at(scenario.mu)
    starts = [run for run in system.starts(scenario.z, model.grid.steps) if run.running_cost.max() <= scenario.peak]
    if not starts:
        return None
    start = min(starts, key=lambda run: run.cost)
    optimum = optimize(system, scenario.z, start=start, tolerance=1e-5, max_iterations=60)
    run = optimum.trajectory
    gains = tracking_gains(system, run) if teacher.interval is None else optimum.gains.feedback
    x, nudges = _with_neighbours(model, run, scenario, 0.0, modes, seed)
    u, weights = _labels(optimum, gains, nudges, np.full(len(run.controls), abs(run.cost) or 1.0))
    return Demonstration(scenario, x, u, weights, len(run.controls), run.cost, abs(run.cost))


def _without_clock(
    model: ReducedModel, teacher: Receding, scenario: ReducedStart, modes: int, seed: int
) -> Demonstration:
    """Each point of a long plan starts a plan of its own, by Bellman's principle."""
    goal = teacher.goal(scenario.mu)
    steps = teacher.horizon if model.rests_at_origin else model.grid.steps
    optimum = goal.plan(scenario.z, steps, peak=scenario.peak)
    run, system, terminal = optimum.trajectory, model.at(scenario.mu), goal.system.terminal
    x, nudges = _with_neighbours(model, run, scenario, goal.target.z, modes, seed)
    near = _NEAR * model.provenance.get("snapshot_norm", np.linalg.norm(scenario.z - goal.target.z))
    scales = np.sum((run.states[:-1] - goal.target.z) ** 2, axis=1) + near**2 + 1e-300
    u, weights = _labels(optimum, optimum.gains.feedback, nudges, scales)
    # The plan's own cost includes the teacher's added effort, and a train is judged by the true one.
    assert terminal is not None
    cost = model.grid.dt * sum(map(system.running_cost, run.states[1:], run.controls)) + terminal(run.states[-1])
    stake = abs(cost)
    with suppress(NumericalError):
        drift = simulate(system, scenario.z, steps=steps, accuracy=1e-6, peak=scenario.peak)
        stake = float(np.clip(drift.cost + terminal(drift.states[-1]) - cost, 0.05 * stake, stake))
    return Demonstration(scenario, x, u, weights, steps, cost, stake, terminal)


def _labels(optimum: Optimum | Plan, gains: Array, nudges: Array, scales: Array) -> tuple[Array, Array]:
    """The controls and weights (points, inputs) of the path and its copies."""
    u = optimum.trajectory.controls + np.einsum("kij,ckj->cki", gains[:, :, : nudges.shape[2]], nudges)
    softness = np.einsum("kii->ki", optimum.gains.inverse_curvature)
    # A control on its bound has no curvature of its own.
    curvature = 1 / np.where(softness > 0, softness, softness.max() or 1.0)
    return u.reshape(-1, u.shape[2]), np.tile(curvature / scales[:, None], (len(nudges), 1))


def _with_neighbours(
    model: ReducedModel, run: Trajectory, scenario: ReducedStart, rest: Array | float, modes: int, seed: int
) -> tuple[Array, Array]:
    """The path's points and nudged copies, stacked; and the nudges (1 + copies, steps, modes), the first zero."""
    path, z = path_points(model, run, scenario, modes), (run.states[:-1] - rest)[:, :modes]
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
