"""A Gymnasium environment over anything that satisfies the model protocol."""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from typing import TYPE_CHECKING, Any, Self

import gymnasium
import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.settings import Control
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.timing import Actuator, Timing
from spod_fenicsx.gym.episodes import Episodes
from spod_fenicsx.optimal import Bounds
from spod_fenicsx.optimal.sweeps import advance, step_cost

if TYPE_CHECKING:
    from spod_fenicsx.gym.readings import Readings


class ControlEnv(gymnasium.Env[Array, Array]):
    """The observation is [state, t, the mu that enters the dynamics], or else the readings of a rig's sensors.

    The action u is clipped to its bounds. The reward is -dt times the running cost, so the return is -J.
    The episode terminates at the horizon. An action lasts for the case's control.period, and passes through its
    actuator: control.rate, delay, gain and lag. Copies and pickles go on from the same point of the episode.
    A step that fails terminates it with info["failed"], keeps the last state, and is charged
    `max_running_cost` for the whole horizon and again for the time left. So failing never beats finishing,
    or failing later.
    """

    def __init__(
        self, episodes: Episodes, action_limit: float, max_running_cost: float, rig: Rig | None = None
    ) -> None:
        self._episodes, self._ceiling, self._closed = episodes, max_running_cost, False
        model = episodes.model
        model.bounds.require_inputs()
        self.grid = model.grid
        control = episodes.case.control if episodes.case else Control()
        self._rig, self._readings = rig, _readings_of(episodes, rig)
        self._timing = (
            self._readings.timing if self._readings else Timing.of(control, self.grid.dt, model.bounds.inputs)
        )
        self._bounds = Bounds(
            np.maximum(model.bounds.lower, -action_limit), np.minimum(model.bounds.upper, action_limit)
        )
        if (self._bounds.lower > self._bounds.upper).any():
            raise InputError(f"No control within the bounds is as small as {action_limit}. Raise action_limit.")
        self.action_space = gymnasium.spaces.Box(self._bounds.lower, self._bounds.upper, dtype=np.float64)
        width = rig.sensors.count if rig else episodes.size + 1 + model.parameters
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (width,), dtype=np.float64)
        self._states: list[Array] = []
        self._running, self._resets = False, 0

    def __getstate__(self) -> dict[str, Any]:
        if self._closed:
            raise InputError("The environment is closed, so it cannot be copied. Make a new one.")
        return {name: value for name, value in vars(self).items() if name not in ("_system", "_readings")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._readings = _readings_of(self._episodes, self._rig)
        if self._running:
            self._system = self._episodes.model.at(self._mu)

    def __copy__(self) -> Self:
        """Two environments cannot share one episode."""
        return deepcopy(self)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Draw mu, or take options["mu"], or that of the run's test sample options["test_sample"]."""
        if self._closed:
            raise InputError("The environment is closed. Make a new one.")
        super().reset(seed=seed)
        self._running = False
        self._mu = self._episodes.parameters(self.np_random, options or {})
        self._system, first = self._episodes.start(self.np_random, self._mu)
        self._states, self._running = [first], True
        self._actuator, self._resets = Actuator(self._timing, self._bounds), self._resets + 1
        self._control = self._jump = np.zeros(self._bounds.inputs)
        if self._readings:
            self._errors = self._readings.errors(self.np_random)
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
            self._control, self._jump = u, u - self._control
        self._running = not failed and k + 1 < self.grid.steps
        return cost, failed

    def policy(self, controller: Controller) -> Callable[[Array], Array]:
        """The controller as a function from an observation to an action."""
        if self._rig is not None:
            return self._rig_policy(controller, self._rig)
        if isinstance(controller, Rig) and controller.sensors.outputs:
            raise InputError("This rig reads outputs, which the state does not hold. Pass it to make_env as sensors.")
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

    def _rig_policy(self, controller: Controller, rig: Rig) -> Callable[[Array], Array]:
        """The readings hold no time, so the loop learns of a new episode from the environment."""
        facts = ("sensors", "period")
        if not isinstance(controller, Rig) or any(controller.info.get(key) != rig.info.get(key) for key in facts):
            raise InputError("This environment gives one rig's readings alone. Pass a rig with its sensors and period.")
        loop, episode = controller.start(), self._resets

        def act(observation: Array) -> Array:
            nonlocal loop, episode
            if episode != self._resets:
                loop, episode = controller.start(), self._resets
            return loop.step(observation)

        return act

    def close(self) -> None:
        self._running, self._closed = False, True
        self._episodes.close()

    def _observation(self) -> Array:
        t = (len(self._states) - 1) * self.grid.dt
        if self._readings is None:
            return np.concatenate([self._states[-1], [t], self._mu[: self._episodes.model.parameters]])
        actuation = self._control, self._jump, self._actuator.slope
        return self._readings(self._system, self._states[-1], self._mu, *actuation) + self._errors(t)


def _readings_of(episodes: Episodes, rig: Rig | None) -> "Readings | None":
    if rig is None:
        return None
    from spod_fenicsx.gym.readings import Readings  # it needs DOLFINx, which a reduced environment may lack

    return Readings(episodes, rig)
