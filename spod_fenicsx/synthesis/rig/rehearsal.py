"""Closed loops of a rig on the emulator, several at once, and the derivatives of their costs in the law's controls.

The loop is that of `RigLoop`. Its adjoint holds the Kalman gain fixed, and the allowances for the actuator's errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from spod_fenicsx.arrays import Array, times
from spod_fenicsx.feedback.estimation.filter import Estimate
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.surrogate.tensor_train import TrainLaw
from spod_fenicsx.feedback.timing import Actuator, Timing
from spod_fenicsx.optimal import Bounds
from spod_fenicsx.synthesis.rig.batch import BatchDynamics
from spod_fenicsx.synthesis.rig.bench import Bench
from spod_fenicsx.synthesis.rig.emulator import Emulator

# A run follows one recording for so many steps, and then looks for the nearest again.
_FOLLOWED = 8
# A run is lost at this multiple of the largest squared distance from rest that was recorded.
_LOST = 2.0
# Plants on the second mesh get a fineness in this range.
FINENESS = 0.7, 1.5


@dataclass
class Runs:
    """Where each run stands: the emulator's state and its last change, the filter's memory, and the last commands.

    `responses` (runs, 2, memory) give the delivered control and its slope from those, and `bias` is the sensors'.
    """

    y: Array
    change: Array
    estimate: Estimate
    commands: Array
    responses: Array
    bias: Array

    def where(self, chosen: Array, others: "Runs") -> "Runs":
        """With the `others` in the place of the chosen runs."""

        def mixed[T: (Runs, Estimate)](own: T, other: T) -> T:
            pairs = {name: (value, getattr(other, name)) for name, value in vars(own).items()}
            return type(own)(
                **{
                    name: mixed(a, b) if isinstance(a, Estimate) else np.where(chosen, b.T, a.T).T.copy()
                    for name, (a, b) in pairs.items()
                }
            )

        return mixed(self, others)


@dataclass(frozen=True)
class Window:
    """The `runs` at its end, and their running `costs` (runs, steps), which are NaN once a run is lost.

    The law was asked at the `points` (runs, periods, 2 + len(x)), and `slopes` (runs, periods, inputs) are the
    derivatives of each run's weighted cost in its answers.
    """

    runs: Runs
    costs: Array
    points: Array
    slopes: Array


class Rehearsal:
    def __init__(self, emulator: Emulator, rig: Rig, bench: Bench, rate_weight: float) -> None:
        self._emulator, self._rig, self._bench, timing = emulator, rig, bench, rig.timing
        self._estimator = replace(rig.estimator, dynamics=BatchDynamics.of(rig.estimator.dynamics))
        self._rate_weight = rate_weight / rig.estimator.dynamics.dt**2
        self.smoothing = 0.0
        self._memory = 3 + ceil(timing.delay + bench.delay + 6 * (timing.lag + bench.delay / 2))
        self._stated = _responses(timing, self._memory)

    def started(self, count: int, generator: np.random.Generator) -> Runs:
        """From recorded states, with a filter that knows nothing of them, and with hardware from the whole family."""
        emulator, rig, bench = self._emulator, self._rig, self._bench
        finer = emulator.states[:, emulator.fineness] > 0
        chances = 1 / np.where(finer, finer.sum(), (~finer).sum()) * np.minimum(1, emulator.distance(emulator.states))
        indices = 1 + generator.choice(len(finer) - 1, count, p=chances[1:] / chances[1:].sum())
        y, split = emulator.states[indices], emulator.plant.parameters
        change = (y - emulator.states[indices - 1])[:, split:]
        change *= np.linalg.norm(change, axis=1, keepdims=True) < np.linalg.norm(y[:, split:], axis=1, keepdims=True)
        y[:, emulator.fineness] *= generator.uniform(*FINENESS, count)
        rest, timing = rig.bounds.clip(np.zeros(rig.bounds.inputs)), rig.timing
        fresh = {name: np.array([value] * count) for name, value in vars(rig.estimator.start(rest)).items()}
        fresh["covariance"] = fresh["covariance"].astype(np.float32)
        hardware = [
            replace(timing, delay=timing.delay + late, lag=timing.lag + late, gain=timing.gain * (1 + gain))
            for late, gain in zip(
                bench.delay / 2 * np.clip(generator.uniform(-1, 1.2, count), 0, 1),
                bench.gain * generator.uniform(-1, 1, count),
                strict=True,
            )
        ]
        responses = np.array([_responses(each, self._memory) for each in hardware])
        bias = bench.bias * np.sqrt(rig.estimator.noise) * generator.uniform(-1, 1, (count, rig.sensors.count))
        return Runs(y, change, Estimate(**fresh), np.tile(rest, (count, self._memory, 1)), responses, bias)

    def window(self, law: TrainLaw, runs: Runs, weights: Array, generator: np.random.Generator) -> Window:
        """A step for each of the `weights` on the running cost. They are a whole number of control periods."""
        emulator, rig, estimator, hold, memory = self._emulator, self._rig, self._estimator, *self._sizes
        count, steps, inputs = len(runs.y), len(weights), rig.bounds.inputs
        control, spare = law.bounded(rig.limits, np.inf), self.started(count, generator)
        runs = replace(runs, estimate=replace(runs.estimate))
        # Row memory + k is the command in step k.
        commands = np.pad(runs.commands, ((0, 0), (0, steps), (0, 0)))
        noise = np.sqrt(estimator.noise) * generator.standard_normal((steps, count, len(estimator.noise)))
        costs, points, alive = np.zeros((count, steps)), [], np.ones(count, dtype=bool)
        adjoint = _Adjoint(self, runs, steps)
        analogues, drive = emulator.analogues(runs.y), runs.responses @ runs.commands
        values, by_plant = emulator.read(runs.y, drive[:, 0], drive[:, 1], analogues)

        def told(k: int) -> Array:
            return self._stated @ commands[:, k + 1 : k + 1 + memory]

        for k in range(steps):
            estimate = runs.estimate
            if k % hold == 0:
                adjoint.record(adjoint.correct, k, *estimator.correct(estimate, values[:, :-1] + runs.bias + noise[k]), by_plant)
                x, change, (gain, delay), ahead = estimate.x, estimate.change, estimator.allowances(estimate.x), []
                for j in range(int(rig.timing.delay) + (hold - 1) // 2):
                    when = k + min(j, int(rig.timing.delay) - 1)
                    x, change, step = estimator.ahead(x, change, told(when)[:, 0])
                    ahead.append((when, *step))
                lead = (rig.timing.lag + delay + (hold - 1) % 2 / 2)[:, None]
                x = np.hstack([np.tile([1.0, 0.0], (count, 1)), x])
                x[:, -change.shape[1] :] += lead * change
                answers = np.array([_answer(control, row[2:], inputs) for row in x])
                scale, last = 1 / (rig.timing.gain * gain[:, None]), commands[:, memory + k - 1]
                given = rig.bounds.clip(np.clip(scale * answers, last - rig.timing.slew, last + rig.timing.slew))
                free = (given == scale * answers) & (answers > rig.limits.lower) & (answers < rig.limits.upper)
                commands[:, memory + k : memory + k + hold], before = given[:, None], estimate.u
                adjoint.record(adjoint.command, k, ahead, lead, scale * free, np.abs(given - last) >= 0.999 * rig.timing.slew)
                points.append(x)
            stated, earlier = told(k), drive[:, 0]
            errors = estimate.x @ estimator.actuation[:2].T
            predicted = estimator.predict(estimate, stated[:, 0])
            estimate.swing, estimate.jump = estimate.u - before, stated[:, 1] if rig.timing.lag else estimate.jump
            drive = runs.responses @ commands[:, k + 1 : k + 1 + memory]
            self._disturb(runs, generator)
            analogues = analogues if k % _FOLLOWED else emulator.analogues(runs.y)
            analogues = (analogues + 1) % len(emulator.states)
            runs.y, runs.change, *stepped = emulator.step(runs.y, runs.change, drive[:, 0], analogues)
            values, by_plant = emulator.read(runs.y, drive[:, 0], drive[:, 1], analogues)
            rate = drive[:, 0] - earlier
            costs[:, k] = np.where(alive, values[:, -1] + self._rate_weight * np.sum(rate**2, axis=1), np.nan)
            weight = weights[k] * alive[:, None]
            adjoint.record(adjoint.step, k, predicted, errors, stepped, weight * by_plant[:, -1], 2 * (self._rate_weight + self.smoothing) * weight * rate)
            far = np.maximum(emulator.distance(runs.y), estimator.distance(estimate.x) / 4)
            if (lost := ~(far <= _LOST * emulator.farthest)).any():
                runs, alive = runs.where(lost, spare), alive & ~lost
        runs.commands, points = commands[:, -memory:], np.stack(points, axis=1)
        gains = law.slopes(points.reshape(-1, points.shape[2]))[..., 2:].reshape(*points.shape[:2], inputs, -1)
        return Window(runs, costs, points, adjoint.sweep(gains))

    @property
    def _sizes(self) -> tuple[int, int]:
        return self._rig.timing.hold, self._memory

    def _disturb(self, runs: Runs, generator: np.random.Generator) -> None:
        first, dt = self._emulator.fineness - len(self._bench.disturbances), self._rig.estimator.dynamics.dt
        for column, slow in enumerate(self._bench.disturbances, first):
            kept = np.exp(-dt / slow.correlation_time)
            new = slow.deviation * np.sqrt(1 - kept**2) * generator.standard_normal(len(runs.y))
            runs.y[:, column] = kept * runs.y[:, column] + new


class _Adjoint:
    """The cost's derivatives in the parts of `Runs`, at one time. Each method takes them back through one action."""

    def __init__(self, rehearsal: Rehearsal, runs: Runs, steps: int) -> None:
        self._tape: list[tuple[Callable[..., None], tuple[object, ...]]] = []
        (self._hold, self._memory), self._theta = rehearsal._sizes, rehearsal._rig.estimator.dynamics.theta
        self._stated, self._delivered = rehearsal._stated[0], runs.responses[:, 0]
        self._y, self._change = np.zeros_like(runs.y), np.zeros_like(runs.change)
        self._x, self._estimated_change = np.zeros_like(runs.estimate.x), np.zeros_like(runs.estimate.change)
        self._commands = np.zeros((len(runs.y), self._memory + steps + 1, runs.commands.shape[2]))

    def record(self, action: Callable[..., None], *arguments: object) -> None:
        self._tape.append((action, arguments))

    def sweep(self, gains: Array) -> Array:
        """The derivatives in the law's answers, given the law's own `gains` (runs, periods, inputs, len(x))."""
        self._gains, self._answers = gains, np.zeros(gains.shape[:3])
        while self._tape:
            action, arguments = self._tape.pop()
            action(*arguments)
        return self._answers

    def _add(self, k: int, response: Array, slope: Array) -> None:
        """For the control of step k, which is this response to the commands."""
        self._commands[:, k + 1 : k + 1 + self._memory] += response[..., None] * slope[:, None]

    def _before(self, x: Array, change: Array, resolvent: Array, jacobian: Array) -> tuple[Array, Array, Array]:
        """The derivatives in x, the last change and u, from those after a time step."""
        multiplier = times(resolvent.mT, change + x[:, -change.shape[1] :])
        slopes = self._theta * times(jacobian.mT, multiplier)
        return x + slopes[:, 1 : 1 + x.shape[1]], (1 - self._theta) * multiplier, slopes[:, 1 + x.shape[1] :]

    def step(self, k: int, predicted: tuple[Array, Array, Array], errors: Array, stepped: list[Array], by_cost: Array, by_rate: Array) -> None:
        size = self._y.shape[1]
        self._y, self._change, u = self._before(self._y + by_cost[:, :size], self._change, *stepped)
        self._add(k, self._delivered, u + by_cost[:, size:] + by_rate)
        self._x, self._estimated_change, u = self._before(self._x, self._estimated_change, *predicted[:2])
        self._x += times(predicted[2].mT, u)
        self._add(k, self._stated, (1 + errors[:, :1] - errors[:, 1:]) * u)
        if k:
            self._add(k - 1, self._stated, errors[:, 1:] * u)
            self._add(k - 1, self._delivered, -by_rate)

    def command(self, k: int, ahead: list[tuple[int, Array, Array]], lead: Array, scale: Array, slewing: Array) -> None:
        first = self._memory + k
        given = self._commands[:, first : first + self._hold].sum(axis=1)
        self._commands[:, first - 1] += slewing * given
        answers = self._answers[:, k // self._hold] = scale * given
        x = times(self._gains[:, k // self._hold].mT, answers)
        change = lead * x[:, -self._estimated_change.shape[1] :]
        for when, *step in ahead[::-1]:
            x, change, u = self._before(x, change, *step)
            self._add(when, self._stated, u)
        self._x, self._estimated_change = self._x + x, self._estimated_change + change

    def correct(self, k: int, gain: Array, by_estimate: Array, by_plant: Array) -> None:
        innovations = times(gain.mT, self._x)
        predicted, read = times(by_estimate.mT, innovations), times(by_plant[:, :-1].mT, innovations)
        self._x, self._y = self._x - predicted[:, : self._x.shape[1]], self._y + read[:, : self._y.shape[1]]
        if k:
            self._add(k - 1, self._stated, -predicted[:, self._x.shape[1] :])
            self._add(k - 1, self._delivered, read[:, self._y.shape[1] :])


def _answer(control: Callable[[float, Array, Array], Array | None], x: Array, inputs: int) -> Array:
    u = control(0.0, x[:0], x)
    return np.zeros(inputs) if u is None else u


def _responses(timing: Timing, memory: int) -> Array:
    """(2, memory): how the control of a step and its slope depend on the commands of the last steps, oldest first."""
    actuator, rows = Actuator(replace(timing, slew=np.array([np.inf])), Bounds.none(1)), []
    for k in range(memory):
        actuator.give(np.array([k == 0], dtype=float))
        rows.append([actuator.act()[0], actuator.slope[0]])
    return np.array(rows[::-1]).T
