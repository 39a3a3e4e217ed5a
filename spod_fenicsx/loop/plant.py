"""The full model as a plant: it takes a control, steps on, and can be read. It keeps only a few states."""

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.digest import key_of
from spod_fenicsx.errors import DivergenceError
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.loop.stepping import Step, Stepping
from spod_fenicsx.optimal.sweeps import HIGHEST_ORDER, advance, difference, extrapolated, step_cost

# Of the steps of a run that only judges a controller. It moves a wake's cost by 1e-5, and saves a third of the time.
TRIAL_ACCURACY = 3e-4


class Plant:
    """At the state `y`, under the parameters `mu`. Every method is collective.

    A step is solved to the relative `accuracy`. The run has diverged once its running cost passes `peak`.
    The case's random disturbances depend on mu and the `seed` alone.
    """

    def __init__(
        self, full: FullModel, y: Array, mu: Array, accuracy: float, peak: float = np.inf, *, seed: object = None
    ) -> None:
        self.full, self._accuracy, self._peak, self.steps = full, accuracy, peak, 0
        self.u = self._earlier_u = np.zeros(full.bounds.inputs)
        disturbances, number = full.disturbances, int(key_of("disturbance", mu, seed), 16)
        self._forcings = None if disturbances is None else disturbances.realisation(number)
        self.disturbed: list[Array] = []  # d in each step
        self.restart(y, mu)

    def restart(self, y: Array, mu: Array) -> None:
        """Go on from another state or with other parameters. The time scheme starts afresh."""
        self.system, self._recent = self.full.at(mu), [y]

    @property
    def y(self) -> Array:
        return self._recent[-1]

    @property
    def time(self) -> float:
        return self.steps * self.full.grid.dt

    def step(self, u: Array) -> Stepping[float]:
        """Hold u for one time step, and return the running cost at its end."""
        recent = self._recent
        if self._forcings is not None:
            self.system.disturb(forcing := next(self._forcings))
            self.disturbed.append(forcing.d)
        with np.errstate(over="ignore", invalid="ignore"):
            guess = extrapolated(np.array(recent[1:] or recent))  # a first state may not fit the dynamics
            self._difference = difference(self.system, recent, len(recent) - 1)
        y = yield Step(self.system, *self._difference, u, guess, self._accuracy)
        with np.errstate(over="ignore", invalid="ignore"):
            y = advance(self.system, recent, len(recent) - 1, u, guess, self._accuracy) if y is None else y
            self.system.settle(y)
            cost = step_cost(self.system, y, u, self.u if len(recent) > 1 else u)
        self.steps += 1
        if not (np.isfinite(cost) and cost <= self._peak):
            raise DivergenceError(
                f"The run diverged at t = {self.time:g}. Use a stabilising controller or a shorter time.end."
            )
        self._recent, self.u, self._earlier_u = [*recent[-1 - HIGHEST_ORDER :], y], u, self.u
        return cost

    def outputs(self) -> Array:
        """(count,) after the last step."""
        return self.system.outputs(self.y, self.u, self._earlier_u)

    def power(self) -> float:
        """The actuators' rate of work in the last step."""
        return self.system.power(*self._difference, self.y, self.u)
