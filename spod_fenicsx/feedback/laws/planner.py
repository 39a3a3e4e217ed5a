"""Controllers for a task of one horizon: they solve the reduced optimal control problem to its end, by the clock."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.interface import Controller, Policy
from spod_fenicsx.feedback.laws.open_loop import step_index
from spod_fenicsx.optimal import Trajectory, optimize, simulate
from spod_fenicsx.optimal.gains import design_gains
from spod_fenicsx.optimal.model import Law
from spod_fenicsx.optimal.optimiser import cheapest_start, improve
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.system import ReducedSystem
from spod_fenicsx.storage import StoredArrays

_TOLERANCE, _ITERATIONS = 1e-5, 300
# The last digits of a signed cost are won where the reduced model is wrong, in hundreds of iterations.
_SIGNED_TOLERANCE, _SIGNED_ITERATIONS = 2e-2, 20
# Steps of one run that may fall back on a plan with half the time step.
_RESCUES = 5


def tracking_gains(system: ReducedSystem, path: Trajectory) -> Array:
    """(steps, inputs, modes): time-varying LQR about an optimum. Unlike Newton's, these gains always stabilise."""
    on_bound = (path.controls <= system.bounds.lower) | (path.controls >= system.bounds.upper)
    return design_gains(system, path.states, path.controls, on_bound).feedback


class Planner(Controller):
    """Plans the reduced optimum from the measured state to the end of the horizon, and tracks it.

    With `interval` it plans again after that many steps; a new plan that fails leaves the last one in force. If it is
    `hasty`, it spreads a plan's last iterations over the next calls. Past the horizon it plans a whole horizon ahead
    and renews that halfway.
    """

    law = "planner"
    uses_time = True

    def __init__(self, model: ReducedModel, interval: int | None = None, *, hasty: bool = False) -> None:
        super().__init__(model.measurement, model.bounds)
        self.model, self.interval, self.hasty = model, interval, hasty

    @classmethod
    def replanning(cls, model: ReducedModel, *, hasty: bool = False) -> Self:
        """The planner that plans ten times in a horizon."""
        return cls(model, max(1, model.grid.steps // 10), hasty=hasty)

    def policy(self) -> Policy:
        return _Plans(self.model, self.interval, self.hasty)

    def _control(self, z: Array, t: float, mu: ArrayLike | None) -> Array:
        """With an interval, a fresh optimum from (t, z). Without, the plan from the model's initial state."""
        grid = self.model.grid
        k = min(step_index(t, grid.dt), grid.steps - 1)
        if self.interval is not None:
            return _optimal_law(self.model.at(mu), z, grid.steps - k)(0, z)
        return _nominal_law(self.model, tuple(self.measurement.augmented(mu)[1:]))(k, z)

    def _arrays(self) -> dict[str, Any]:
        return {"interval": self.interval or 0, "hasty": self.hasty, **self.model.arrays("model_")}

    @classmethod
    def _from_arrays(cls, stored: StoredArrays) -> Self:
        model = ReducedModel.from_arrays(stored.section("model_"))
        return cls(model, int(stored["interval"]) or None, hasty=bool(stored.get("hasty", False)))


class _Plans:
    """The plan of one run. It is dropped when time restarts or mu changes."""

    def __init__(self, model: ReducedModel, interval: int | None, hasty: bool) -> None:
        self.model, self.interval, self._hasty = model, interval, hasty
        self._mu = b""
        self._first = self._latest = self._renewal = self._end = self._rescues = 0
        self._follow: Law | None = None
        self._converged = True

    def __call__(self, z: Array, t: float, mu: ArrayLike | None) -> Array:
        k = step_index(t, self.model.grid.dt)
        key = self.model.measurement.augmented(mu).tobytes()
        if key != self._mu:
            self._mu, self._system, self._follow = key, self.model.at(mu), None
        if k == 0 or k < self._latest or k >= self._end:
            self._follow = None
        if self._follow is None:
            try:
                self._plan(z, k)
            except NumericalError:
                if (rescues := self._rescues * (k > 0)) == _RESCUES:
                    raise
                self._rescues = rescues + 1
                return self._with_half_steps(z, k, mu)
        elif k >= self._renewal:
            self._renewal = k + (self.interval or 1)
            with suppress(NumericalError):
                self._plan(z, k)
        self._latest = k
        assert self._follow is not None
        return self._follow(k - self._first, z)

    def _plan(self, z: Array, k: int) -> None:
        horizon = self.model.grid.steps
        steps = horizon - k if k < horizon else horizon
        start = None
        if (follow := self._follow) is not None and (k < horizon or not self._converged):
            steps = self._end - k
            with suppress(NumericalError):
                start = simulate(
                    self._system,
                    z,
                    lambda j, state: follow(k - self._first + j, state),
                    steps=steps,
                    accuracy=_TOLERANCE,
                )
        wait = min(self.interval or steps, steps if k < horizon else steps // 2 + 1)
        if not self._hasty:
            self._follow = _optimal_law(self._system, z, steps, start)
        else:
            start = start or cheapest_start(self._system, z, steps)
            path, gains, self._converged = improve(self._system, start, _ITERATIONS, _TOLERANCE, hasty=True)
            self._follow, wait = (_tracked(self._system, path), wait) if self._converged else (gains.about(path), 1)
        self._first, self._end, self._renewal = k, k + steps, k + wait

    def _with_half_steps(self, z: Array, k: int, mu: ArrayLike | None) -> Array:
        """One control from a plan with half the time step: for large states a reduced step may have no solution."""
        grid = self.model.grid
        finer = replace(
            self.model, grid=replace(grid, dt=grid.dt / 2, steps=2 * grid.steps), typical_controls=np.zeros(0)
        )
        steps = 2 * (grid.steps - k if k < grid.steps else grid.steps)
        return _planned(finer.at(mu), z, steps).controls[:2].mean(axis=0)


@lru_cache(maxsize=64)
def _nominal_law(model: ReducedModel, mu: tuple[float, ...]) -> Law:
    return _optimal_law(model.at(mu), model.measure(model.initial_state), model.grid.steps)


def _optimal_law(system: ReducedSystem, z: Array, steps: int, start: Trajectory | None = None) -> Law:
    return _tracked(system, _planned(system, z, steps, start))


def _planned(system: ReducedSystem, z: Array, steps: int, start: Trajectory | None = None) -> Trajectory:
    if system.signed_cost:
        return improve(system, start or cheapest_start(system, z, steps), _SIGNED_ITERATIONS, _SIGNED_TOLERANCE)[0]
    return optimize(system, z, steps=steps, start=start, tolerance=_TOLERANCE).trajectory


def _tracked(system: ReducedSystem, path: Trajectory) -> Law:
    gains = tracking_gains(system, path)
    return lambda k, state: path.controls[k] + gains[k] @ (state - path.states[k])
