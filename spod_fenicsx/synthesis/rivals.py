"""What a reviewer would compare a rig with: a constant, periodic forcing, delayed proportional feedback, and LQG.

Each is a family of linear systems with a few settings. They get the rig's sensors, period and actuator.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.digest import key_of
from spod_fenicsx.errors import DivergenceError, InputError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.compensator import Compensation, Compensator
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.interface import Loop
from spod_fenicsx.feedback.laws.receding import discount_of
from spod_fenicsx.feedback.timing import Actuator
from spod_fenicsx.loop.series import dominant_frequency
from spod_fenicsx.storage import StoredArrays
from spod_fenicsx.synthesis.lqg import Lqg
from spod_fenicsx.synthesis.problem import DesignProblem

# A constant is searched along at most this many of the directions in which the optimal controls act.
_DIRECTIONS = 3
# Periods in a horizon. A short run would mistake the cheap phase of a slower forcing for its mean.
_FEWEST_PERIODS = 3


class Rival(Controller):
    """A `compensator` of the family `name`. It is wired like the rig, and is never stored."""

    law = "rival"
    senses = "readings"

    def __init__(self, rig: Rig, compensator: Compensator, name: str, setting: str) -> None:
        super().__init__(rig.measurement, rig.bounds)
        self.sensors, self.timing, self.compensator = rig.sensors, rig.timing, compensator
        self.info = {key: rig.info[key] for key in ("period", "points", "components")}
        # Stored runs go by the very numbers, since LQG changes with the rig's model.
        self.info |= {"name": name, "setting": setting, "key": key_of(vars(compensator), self.sensors.entries)}

    def start(self) -> Loop:
        return _RivalLoop(self)

    def _arrays(self) -> dict[str, Any]:
        raise InputError("A rival has no file.")

    @classmethod
    def _from_arrays(cls, stored: StoredArrays) -> Self:
        raise InputError("A rival has no file.")


class _RivalLoop(Loop):
    def __init__(self, rival: Rival) -> None:
        super().__init__(None)
        self._law, self._actuator = Compensation(rival.compensator), Actuator(rival.timing, rival.bounds)

    def step(self, measured: ArrayLike, /, t: float | None = None, mu: ArrayLike | None = None) -> Array:
        if (u := self._law(np.asarray(measured), self._actuator.command)) is None:
            raise DivergenceError("The rival's command is not finite.")
        return self._actuator.give(u)


@dataclass(frozen=True)
class Family[C: Controller]:
    """`member(point)` is a controller. A search starts from the rows of `grid`, and goes on in `strides`.

    The `gentlest` point does little or nothing, so that it is there if all others turn out to do harm.
    """

    member: Callable[[Array], C]
    grid: Array
    strides: Array
    gentlest: Array


class Rivals:
    """The families for a rig. Their ranges come from the study's runs."""

    def __init__(self, rig: Rig, problem: DesignProblem) -> None:
        self._rig, self._model, self._period = rig, problem.model, float(rig.info["period"])
        grid, self._runs = problem.model.grid, problem.bench.recordings
        self._horizon, self._lqg = grid.dt * grid.steps, Lqg(rig, grid, discount_of(grid, problem.settings.discount))
        candidates, gain = problem.bench.candidates.tolist(), rig.timing.gain
        self._places = [candidates.index(entry) for entry in rig.sensors.entries]
        self._places += [
            len(candidates) + problem.bench.settings.read_outputs.index(name) for name in rig.sensors.outputs
        ]
        self._controls, self._held = np.vstack([run.u for run in self._runs]) / gain, self._lqg.held / gain

    def constant(self) -> Family[Rival]:
        directions = _principal(self._controls)[:_DIRECTIONS]

        def member(point: Array) -> Rival:
            u = self._rig.bounds.clip(point @ directions)
            law = Compensator.about(self._lqg.level, u, np.zeros((1, 1)))
            return Rival(self._rig, law, "constant", f"u = {_numbers(u)}")

        axes, inverse = np.eye(len(directions)), np.linalg.pinv(directions)
        typical = np.median(self._model.typical_controls, axis=0)
        grid = np.vstack([0 * axes[0], self._held @ inverse, typical @ inverse, axes, -axes, 3 * axes[0], -3 * axes[0]])
        return Family(member, grid, np.full(len(axes), 0.4), grid[0])

    def periodic(self, mean: Array) -> Family[Rival]:
        """About the constant `mean`. The point is (log frequency, log amplitude)."""
        slowest = _FEWEST_PERIODS / self._horizon / self._frequency

        def member(point: Array) -> Rival:
            frequency = min(self._frequency * max(slowest, np.exp(point[0])), 0.25 / self._period)
            amplitude, angle = np.exp(point[1]) * self._swing, 2 * np.pi * frequency * self._period
            # The state is the cosine and the sine of the phase, which is zero in the first period.
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            law = Compensator.about(
                self._lqg.level, mean, turn, to_command=np.outer(amplitude, [0, 1]), initial=turn[0]
            )
            setting = f"period {1 / frequency:.3g}, amplitude {_numbers(amplitude)}, about {_numbers(mean)}"
            return Rival(self._rig, law, "periodic", setting)

        # A wake locks on to a forcing only very near its own frequency.
        grid = np.log(list(product(np.maximum(slowest, (0.4, 0.6, 0.85, 1, 1.25, 2, 3.2)), (0.7, 2))))
        return Family(member, grid, np.array([0.15, 0.5]), np.log([1, 0.01]))

    def proportional(self) -> Family[Rival]:
        """On the strongest combination of the readings, less its steady level. The point is (gain, delay in periods
        of the oscillation)."""
        readings = np.vstack([run.readings[:, self._places] for run in self._runs]).astype(float)
        level, scales = self._lqg.level, self._rig.sensors.scales
        strongest = _principal((readings - level) / scales)[0]
        weights = strongest / (strongest @ strongest or 1.0) / scales

        def member(point: Array) -> Rival:
            gain, calls = np.sinh(point[0]), max(0, round(point[1] / self._frequency / self._period))
            # The state holds the signal's last values, the newest first.
            ages = np.eye(1 + calls)
            parts = {"by_readings": np.outer(ages[0], weights), "to_command": np.outer(gain * self._swing, ages[-1])}
            law = Compensator.about(level, self._held, np.eye(1 + calls, k=-1), **parts)
            return Rival(self._rig, law, "proportional", f"gain {gain:.3g}, delay {calls * self._period:.3g}")

        grid = np.array(list(product((-1.5, -0.5, 0.5, 1.5), (0, 0.125, 0.25, 0.375))))
        return Family(member, grid, np.array([0.5, 0.06]), np.zeros(2))

    def lqg(self) -> Family[Rival]:
        """The point is the logarithms of the factors on the control's weight and on the process covariance."""

        def member(point: Array) -> Rival:
            effort, inflation = np.exp(point)
            setting = f"control weight times {effort:.3g}, process covariance times {inflation:.3g}"
            return Rival(self._rig, self._lqg.design(effort, inflation), "lqg", setting)

        grid = np.log(list(product((1, 20, 400), (0.1, 10, 1000))))
        return Family(member, grid, np.array([1.2, 2.0]), np.log([1e5, 1e-3]))

    @property
    def noise_floor(self) -> float | None:
        return self._lqg.noise_floor()

    @cached_property
    def _swing(self) -> Array:
        """(inputs,): the main direction in which the optimal controls vary, at their amplitude."""
        return np.sqrt(2) * _principal(self._controls - self._controls.mean(axis=0))[0]

    @cached_property
    def _frequency(self) -> float:
        """In cycles: of the leading mode if that turns, else of the optimal controls, and two a horizon at least."""
        model = self._model
        lowest = 2 / self._horizon
        turning = abs(max(model.provenance.get("eigenvalues", []), default=(0, 0))[1]) / (2 * np.pi)
        if turning >= lowest:
            return float(turning)
        return max(lowest, dominant_frequency(model.typical_controls @ self._swing, model.grid.dt))


def _principal(rows: Array) -> Array:
    """The principal directions of the rows, each as long as their root mean square along it."""
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    signs = np.sign(directions[np.arange(len(sizes)), np.abs(directions).argmax(axis=1)])
    return (signs * sizes / np.sqrt(len(rows)))[:, None] * directions


def _numbers(values: Array) -> str:
    return f"({', '.join(f'{value + 0:.3g}' for value in values)})"
