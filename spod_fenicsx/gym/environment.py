"""A Gymnasium environment over anything that satisfies the model protocol."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.settings import Control
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.timing import Actuator, Timing
from spod_fenicsx.optimal import Bounds
from spod_fenicsx.optimal.sweeps import advance, step_cost

if TYPE_CHECKING:
    from spod_fenicsx.gym.episodes import Episodes


class ControlEnv(gymnasium.Env[Array, Array]):
    """The observation is [state, t, the mu that enters the dynamics]; the action u is clipped to its bounds.

    The reward is -dt times the running cost, so the return is -J; the episode terminates at the horizon.
    An action lasts for the case's control.period, and meets its control.delay and control.rate.
    A step that fails terminates it with info["failed"], keeps the last state, and is charged
    `max_running_cost` for the whole horizon and again for the time left. So failing never beats finishing,
    or failing later.
    """

    def __init__(self, episodes: "Episodes", action_limit: float, max_running_cost: float) -> None:
        self._episodes, self._ceiling, self._closed = episodes, max_running_cost, False
        model = episodes.model
        model.bounds.require_inputs()
        self.grid = model.grid
        control = episodes.case.control if episodes.case else Control()
        self._timing = Timing.of(control, self.grid.dt, model.bounds.inputs)
        self._bounds = Bounds(
            np.maximum(model.bounds.lower, -action_limit), np.minimum(model.bounds.upper, action_limit)
        )
        if (self._bounds.lower > self._bounds.upper).any():
            raise InputError(f"No control within the bounds is as small as {action_limit}. Raise action_limit.")
        self.action_space = gymnasium.spaces.Box(self._bounds.lower, self._bounds.upper, dtype=np.float64)
        width = episodes.size + 1 + model.parameters
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (width,), dtype=np.float64)
        self._states: list[Array] = []
        self._control = np.zeros(self._bounds.inputs)
        self._running = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Draw mu, or take options["mu"], or that of the run's test sample options["test_sample"]."""
        if self._closed:
            raise InputError("The environment is closed. Make a new one.")
        super().reset(seed=seed)
        self._running = False
        self._mu = self._episodes.parameters(self.np_random, options or {})
        self._system, first = self._episodes.start(self.np_random, self._mu)
        self._states, self._running = [first], True
        self._actuator = Actuator(self._timing, self._bounds)
        return self._observation(), {"mu": self._mu.copy()}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise InputError("No episode is running. Call reset first.")
        u = np.ravel(action)
        if u.shape != self._bounds.lower.shape or u.dtype.kind not in "fiu" or not np.isfinite(u).all():
            raise InputError(f"The action must be {self._bounds.inputs} finite number(s), not {action!r}.")
        self._actuator.give(self._bounds.clip(u))
        reward, failed = 0.0, False
        for _ in range(self._timing.hold):
            if self._running:
                cost, failed = self._advance(self._actuator.act())
                reward -= self.grid.dt * cost
        return self._observation(), reward, not self._running, False, {"failed": failed}

    def _advance(self, u: Array) -> tuple[float, bool]:
        """One time step: its running cost, and whether it failed."""
        states, k = self._states, len(self._states) - 1
        cost = np.inf
        with suppress(NumericalError), np.errstate(over="ignore", invalid="ignore"):
            state = advance(self._system, states, k, u, 2 * states[k] - states[k - 1] if k > 1 else states[k])
            cost = step_cost(self._system, state, u, self._control if k else u)
        failed = not cost <= self._ceiling
        if failed:
            cost = self._ceiling * (2 * self.grid.steps - k)
        else:
            states.append(state)
            self._control = u
        self._running = not failed and k + 1 < self.grid.steps
        return cost, failed

    def policy(self, controller: Controller) -> Callable[[Array], Array]:
        """The controller as a function from an observation to an action."""
        episodes, measurement = self._episodes, controller.measurement
        measurement.require_size(episodes.dofs)
        other_mesh = measurement.space and episodes.space and measurement.space != episodes.space
        if other_mesh or controller.bounds.inputs != self._bounds.inputs:
            raise InputError("The controller was built for another mesh or other inputs. Use one of this case.")

        def act(observation: Array) -> Array:
            state, t, mu = (
                observation[: episodes.size],
                observation[episodes.size],
                observation[episodes.size + 1 :],
            )
            return controller(episodes.on_mesh(state, mu), float(t), mu)

        return act

    def close(self) -> None:
        self._running, self._closed = False, True
        self._episodes.close()

    def _observation(self) -> Array:
        t = (len(self._states) - 1) * self.grid.dt
        return np.concatenate([self._states[-1], [t], self._mu[: self._episodes.model.parameters]])
