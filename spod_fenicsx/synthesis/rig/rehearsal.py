"""Closed loops of a rig on the emulator, many at once. The loop is that of `RigLoop`, without its trust."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.estimation.filter import Estimate
from spod_fenicsx.feedback.surrogate.tensor_train import TrainLaw
from spod_fenicsx.feedback.timing import Actuator, Timing
from spod_fenicsx.optimal import Bounds
from spod_fenicsx.synthesis.rig.adjoint import Adjoint
from spod_fenicsx.synthesis.rig.batch import BatchDynamics
from spod_fenicsx.synthesis.rig.emulator import Emulator
from spod_fenicsx.synthesis.rig.parts import RigDesign

# A run follows one recording for so many steps, and then looks for the nearest again.
_FOLLOWED = 8
# A run is lost at these multiples of the largest recorded squared distance from rest: of its state, or of its estimate.
_LOST = 2.0, 8.0
# A law only just holds the worst plant that it has met. So runs go beyond the trials' family: to this multiple of the
# second mesh's fineness and of the actuator's errors, and to a growth rate that is larger by this share.
_BEYOND, _GROWTH = 1.5, 0.3


@dataclass
class Runs:
    """Where each run stands: the emulator's state and its last change, the filter's memory, and the last commands.

    `responses` (runs, 2, memory) give the delivered control and its slope from those.
    """

    y: Array
    change: Array
    estimate: Estimate
    commands: Array
    responses: Array

    def where(self, chosen: Array, others: "Runs") -> "Runs":
        """With the `others` in the place of the chosen runs."""

        def mixed(own: Any, other: Any) -> Any:
            if isinstance(own, np.ndarray):
                return np.where(chosen, other.T, own.T).T.copy()
            return type(own)(*map(mixed, vars(own).values(), vars(other).values()))

        return mixed(self, others)


@dataclass(frozen=True)
class Window:
    """The `runs` at its end, and their running `costs` (runs, steps), which are infinite once a run is lost.

    The law was asked at the `points` (runs, steps, 2 + len(x)), and `slopes` (runs, steps, inputs) are the
    derivatives of each run's weighted cost in its answers.
    """

    runs: Runs
    costs: Array
    points: Array
    slopes: Array


class Rehearsal:
    """Of a design's filter and timing, under any train."""

    def __init__(self, plan: RigDesign) -> None:
        model, bench, timing = plan.model, plan.bench, plan.bench.timing
        self.emulator = Emulator(plan.plant, plan.errors, plan.places)
        self.rig, self._bench = plan.rig(), bench
        self.estimator = replace(self.rig.estimator, dynamics=BatchDynamics.of(self.rig.estimator.dynamics))
        self._mus, self._rate_weight = plan.reduced_starts[:, : model.parameters], model.rate_weight / model.grid.dt**2
        self._growth = _GROWTH * max([0.0, *(real for real, _ in model.provenance.get("eigenvalues", []))])
        self._late = _BEYOND * bench.delay / 2  # of delay, and as much of lag
        self._memory = 3 + ceil(timing.delay + 2 * self._late + 6 * (timing.lag + self._late))
        self._stated = _responses(timing, self._memory)

    def started(self, count: int, generator: np.random.Generator) -> Runs:
        """From recorded states, with a filter that knows nothing of them, and with hardware from the whole family."""
        emulator, rig, bench, split = self.emulator, self.rig, self._bench, self.emulator.plant.parameters
        states, timing = emulator.states, rig.timing
        finer = states[1:, emulator.fineness] > 0
        chances = np.minimum(1, emulator.distance(states[1:]) + 1e-9) / np.where(finer, finer.sum(), (~finer).sum())
        indices = 1 + generator.choice(len(finer), count, p=chances / chances.sum())
        y, change = states[indices], (states[indices] - states[indices - 1])[:, split:]
        # A law would learn the few recorded mu by heart.
        drawn, given = self._mus[generator.integers(len(self._mus), size=count)], self._mus.shape[1]
        moves = generator.uniform(-1, 1, (count, 1)).clip(0) * (drawn - y[:, :given])
        y += moves @ np.vstack([np.eye(split), emulator.plant.rest[:, 1:]])[:, :given].T
        y[:, emulator.fineness] *= generator.uniform(1 / _BEYOND, _BEYOND, count)
        # Half of the plants grow as the model does, and half of the actuators are on time.
        faster, lates = generator.uniform(-1, 1, (2, count)).clip(0)
        y[:, emulator.growth], gains = self._growth * faster, _BEYOND * generator.uniform(-1, 1, count)
        biases = bench.bias * np.sqrt(rig.estimator.noise) * generator.uniform(-1, 1, (count, rig.sensors.count))
        y[:, split - rig.sensors.count : split] = biases
        rest = rig.bounds.clip(np.zeros(rig.bounds.inputs))
        estimate = Estimate(*(np.array([value] * count) for value in vars(rig.estimator.start(rest)).values()))
        estimate.covariance = estimate.covariance.astype(np.float32)
        actuators = [
            replace(
                timing, delay=timing.delay + late, lag=timing.lag + late, gain=timing.gain * (1 + bench.gain * gain)
            )
            for late, gain in zip(self._late * lates, gains, strict=True)
        ]
        responses = np.array([_responses(each, self._memory) for each in actuators])
        return Runs(y, change, estimate, np.tile(rest, (count, self._memory, 1)), responses)

    def window(self, law: TrainLaw, runs: Runs, weights: Array, generator: np.random.Generator) -> Window:
        """A step for each of the `weights` on the running cost. They are a whole number of control periods."""
        emulator, estimator, timing, memory = self.emulator, self.estimator, self.rig.timing, self._memory
        count, steps, control = len(runs.y), len(weights), law.bounded(self.rig.limits, np.inf)
        runs, spare = replace(runs, y=runs.y.copy(), estimate=replace(runs.estimate)), self.started(count, generator)
        noise = np.sqrt(estimator.noise) * generator.standard_normal((steps, count, len(estimator.noise)))
        costs, points, alive = np.full((count, steps), np.inf), [], np.ones(count, dtype=bool)
        commands = np.pad(runs.commands, ((0, 0), (0, steps + memory), (0, 0)))  # row memory + k is that of step k
        adjoint = Adjoint(runs.y, runs.change, commands, self._stated[0], runs.responses[:, 0], emulator.dynamics.theta)
        analogues, (u, slope) = emulator.analogues(runs.y), (runs.responses @ runs.commands).swapaxes(0, 1)
        values, by_plant = emulator.read(runs.y, u, slope, analogues)
        for k in range(steps):
            estimate = runs.estimate
            if k % timing.hold == 0:
                adjoint.correction(k, *estimator.correct(estimate, values[:, :-1] + noise[k]), by_plant[:, :-1])
                points += self._command(k, control, estimate, commands, adjoint)
                before = estimate.u
            recent, errors, earlier = commands[:, k + 1 : k + 1 + memory], estimate.x @ estimator.actuation[:2].T, u
            (told, jump), (u, slope) = (self._stated @ recent).swapaxes(0, 1), (runs.responses @ recent).swapaxes(0, 1)
            adjoint.prediction(k, *estimator.predict(estimate, told), errors)
            estimate.swing, estimate.jump = told - before, jump

            self._disturb(runs.y, generator)
            analogues = ((analogues if k % _FOLLOWED else emulator.analogues(runs.y)) + 1) % len(emulator.states)
            runs.y, runs.change, step = emulator.step(runs.y, runs.change, u, analogues)
            values, by_plant = emulator.read(runs.y, u, slope, analogues)
            weight = weights[k] * alive[:, None]
            adjoint.plant_step(k, step, weight * by_plant[:, -1], 2 * self._rate_weight * weight * (u - earlier))
            far = np.maximum(emulator.distance(runs.y) / _LOST[0], estimator.distance(estimate.x) / _LOST[1])
            if (lost := ~(far <= emulator.farthest)).any():  # it goes on from elsewhere, so that all stays finite
                runs, alive = runs.where(lost, spare), alive & ~lost
            costs[alive, k] = (values[:, -1] + self._rate_weight * np.sum((u - earlier) ** 2, axis=1))[alive]
        runs.commands, x = commands[:, steps : steps + memory], np.stack(points, axis=1)
        gains = law.slopes(x.reshape(-1, x.shape[2]))[..., 2:].reshape(*x.shape[:2], commands.shape[2], -1)
        return Window(runs, costs, x, adjoint.sweep(gains))

    def _command(
        self, k: int, control: Callable[..., Array | None], estimate: Estimate, commands: Array, adjoint: Adjoint
    ) -> list[Array]:
        """Fill in the commands of the period from step k, and return the law's points, one for each of its steps."""
        rig, timing, memory, x, change = self.rig, self.rig.timing, self._memory, estimate.x, estimate.change
        (gain, delay), last = self.estimator.allowances(x), commands[:, memory + k - 1]
        under_way, ahead, points = [], [], []
        answers: list[Array] = []
        for known in range(k, k + int(timing.delay)):
            told = self._stated[0] @ commands[:, known + 1 : known + 1 + memory]
            x, change, step = self.estimator.ahead(x, change, told)
            under_way.append((known, step))
        lead = (timing.lag + delay)[:, None]
        for _ in range(timing.hold):
            if answers:
                x, change, step = self.estimator.ahead(x, change, answers[-1])
                ahead.append(step)
            points.append(np.hstack([np.tile([1.0, 0.0], (len(x), 1)), x]))
            points[-1][:, -change.shape[1] :] += lead * change
            found = (control(0.0, point[:0], point[2:]) for point in points[-1])
            answers.append(np.array([held if u is None else u for u, held in zip(found, last, strict=True)]))
        rows, scale = slice(memory + k, memory + k + timing.hold), 1 / (timing.hold * timing.gain * gain[:, None])
        wanted = scale * np.sum(answers, axis=0)
        slewed = np.clip(wanted, last - timing.slew, last + timing.slew)
        commands[:, rows] = (given := rig.bounds.clip(slewed))[:, None]
        free = [(u > rig.limits.lower) & (u < rig.limits.upper) for u in answers]
        adjoint.command(
            rows, under_way, ahead, free, lead, scale * (given == wanted), (given == slewed) & (slewed != wanted)
        )
        return points

    def _disturb(self, y: Array, generator: np.random.Generator) -> None:
        first = self.emulator.fineness - len(self._bench.disturbances)
        for column, slow in enumerate(self._bench.disturbances, first):
            kept = np.exp(-self.emulator.dynamics.dt / slow.correlation_time)
            y[:, column] = generator.normal(kept * y[:, column], slow.deviation * np.sqrt(1 - kept**2))


def _responses(timing: Timing, memory: int) -> Array:
    """(2, memory): how the control of a step and its slope depend on the commands of the last steps, oldest first."""
    actuator, rows = Actuator(replace(timing, slew=np.array([np.inf])), Bounds.none(1)), []
    for k in range(memory):
        actuator.give(np.array([k == 0], dtype=float))
        rows.append([actuator.act()[0], actuator.slope[0]])
    return np.array(rows[::-1]).T
