"""Receding-horizon control without a clock: a plan of fixed length that ends in the cost to go of the target."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.interface import Controller, Policy
from spod_fenicsx.feedback.laws.target import Target, best_steady_state, cost_to_go, origin
from spod_fenicsx.optimal import TimeGrid, Trajectory, simulate
from spod_fenicsx.optimal.gains import Gains
from spod_fenicsx.optimal.model import Law
from spod_fenicsx.optimal.optimiser import improve
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.facts import is_unstable
from spod_fenicsx.reduced.system import ReducedSystem
from spod_fenicsx.storage import StoredArrays

# Multiples of the control's weight, tried in turn. A gentler law stays nearer to where the reduced model is right.
EFFORTS = (1.0, 4.0, 20.0, 200.0)
_TOLERANCE = 2e-3
# The most iterations of a fresh plan, and of one that goes on from the last. Later plans make up for what is left.
_FRESH, _RENEWED = 20, 3
# Within this share of a typical state from the target, the LQR is the plan.
_LINEAR = 0.01
# In a tracking cost, a typical control costs this share of what the initial state does.
_CONTROL_SHARE = 0.02


@dataclass(frozen=True)
class Plan:
    trajectory: Trajectory
    gains: Gains


@dataclass(frozen=True)
class Goal:
    """At one mu: the system with its terminal cost, its target, and the LQR gain there."""

    system: ReducedSystem
    target: Target
    gain: Array

    def regulate(self, k: int, z: Array) -> Array:
        return self.target.u + self.gain @ (z - self.target.z)

    def plan(self, z: Array, steps: int, known: Law | None = None, peak: float = np.inf) -> Plan:
        """A plan from z that improves on the law `known` if that holds the state, and else on the cheapest run."""
        system = self.system
        starts = self._runs(z, steps, [known] if known else [], peak)
        iterations = _RENEWED if starts else _FRESH
        if not starts:
            typical = system.typical_controls[: len(system.typical_controls) // 2]
            laws: list[Law] = [self.regulate, lambda k, _: typical[k] if k < len(typical) else self.target.u]
            starts = self._runs(z, steps, laws, peak)
        if all(run.explodes for run in starts):
            starts += [run for run in system.starts(z, steps) if run.running_cost.max() <= peak]
        if not starts:
            raise NumericalError("No plan from this state stays finite.")
        return Plan(*improve(system, min(starts, key=lambda run: run.cost), iterations, self._tolerance)[:2])

    @property
    def _tolerance(self) -> float:
        """A cost that stays large at the target is mostly beyond control, so more of its digits matter.

        For a signed cost the optimiser allows for that itself.
        """
        return _TOLERANCE / 20 if self.target.multiplier.any() and not self.system.signed_cost else _TOLERANCE

    def _runs(self, z: Array, steps: int, laws: Iterable[Law], peak: float) -> list[Trajectory]:
        runs = []
        for law in laws:
            with suppress(NumericalError):
                runs.append(simulate(self.system, z, law, steps=steps, accuracy=1e-6, peak=peak))
        return runs


class Receding(Controller):
    """u minimises dt sum_k L(z_k, u_k) + V(z_N) over the next N = `horizon` steps, from wherever the state is.

    V is the cost to go to the best steady state of this mu, which is continued from (z, u) = `anchor` at mu = 0.
    `effort` multiplies the weight of the control's distance from the anchor's. A loop plans again every
    `horizon` / 5 steps, and follows the last plan in between. On an unstable plant a signed cost, like
    a drag, only chooses the target, and L is the squared distance from it.
    """

    law = "receding"

    def __init__(
        self, model: ReducedModel, anchor: tuple[Array, Array], horizon: int, effort: float, discount: float
    ) -> None:
        super().__init__(model.measurement, model.bounds)
        self.model, self.anchor, self.horizon, self.effort, self.discount = model, anchor, horizon, effort, discount
        inputs = model.inputs
        excess = np.column_stack([-anchor[1], np.zeros((inputs, len(model.cost) - 1 - inputs)), np.eye(inputs)])
        weight = np.abs(model.cost.diagonal()[-inputs:, None])
        self._planned = replace(model, cost=model.cost + (effort - 1) * excess.T @ (weight * excess))
        self._weights = _tracking_weights(model, anchor, effort)
        self._goals: dict[bytes, Goal] = {}
        self.goal(None)

    @classmethod
    def about(
        cls, model: ReducedModel, guesses: Iterable[tuple[Array, Array]], effort: float, discount: float | None
    ) -> Self:
        """Towards the cheapest of the steady states that the guesses (z, u) lead to."""
        system, grid = model.at(), model.grid
        targets = [origin(system)] if model.rests_at_origin else []
        for z, u in () if targets else guesses:
            with suppress(NumericalError):
                targets.append(best_steady_state(system, z, u))
        if not targets:
            raise NumericalError("The reduced model has no steady state to aim at. Raise basis.size, or use mpc.")
        best = min(targets, key=lambda target: target.cost)
        return cls(model, (best.z, best.u), max(4, grid.steps // 2), effort, discount_of(grid, discount))

    def with_effort(self, effort: float) -> Self:
        return type(self)(self.model, self.anchor, self.horizon, effort, self.discount)

    def goal(self, mu: ArrayLike | None) -> Goal:
        given = self.measurement.augmented(mu)
        if (goal := self._goals.get(given.tobytes())) is None:
            system = self._planned.at(mu)
            target = origin(system) if self.model.rests_at_origin else self._continued(given[1:])
            if self._weights is not None:
                system = system.tracking(target.z, target.u, self._weights)
                target = replace(target, multiplier=0 * target.multiplier)
            terminal, gain = cost_to_go(system, target, self.discount)
            goal = Goal(system.with_terminal_cost(terminal), target, gain)
            self._goals = dict([*self._goals.items()][-3:]) | {given.tobytes(): goal}
        return goal

    def _continued(self, mu: Array) -> Target:
        for stages in (1, 4, 12):
            z, u = self.anchor
            with suppress(NumericalError):
                for share in np.arange(1, stages + 1) / stages:
                    target = best_steady_state(self._planned.at(share * mu), z, u)
                    z, u = target.z, target.u
                return target
        raise NumericalError(f"The reduced model has no steady state at mu = {mu}. Raise feedback.reach to cover it.")

    def linear_targets(self, mus: Array) -> Array:
        """(modes + inputs, 1 + parameters): the target and its control to first order in mu, fitted at rows of mu."""
        return self._linear_in_mu(mus, lambda goal: (goal.target.z, goal.target.u))

    def linear_slopes(self, mus: Array) -> Array:
        """The same of the running cost's gradient in z and u there, and below that of the target's multiplier."""

        def slopes(goal: Goal) -> tuple[Array, ...]:
            return *goal.system.running_cost_gradient(goal.target.z, goal.target.u), goal.target.multiplier

        return self._linear_in_mu(mus, slopes)

    def _linear_in_mu(self, mus: Array, parts: Callable[[Goal], tuple[Array, ...]]) -> Array:
        middle = np.concatenate(parts(self.goal(None)))
        reached, shifts = [np.zeros(mus.shape[1])], [0 * middle]
        for mu in mus[: 3 * mus.shape[1]]:
            with suppress(NumericalError):
                shifts.append(np.concatenate(parts(self.goal(mu))) - middle)
                reached.append(mu)
        return np.column_stack([middle, np.linalg.lstsq(np.array(reached), np.array(shifts))[0].T])

    def linear_law(self, targets: Array) -> Array:
        """(inputs, 1 + parameters + modes): the LQR about `linear_targets`."""
        gain, modes = self.goal(None).gain, self.model.modes
        return np.column_stack([targets[modes:] - gain @ targets[:modes], gain])

    def policy(self) -> Policy:
        return _Plans(self)

    def reduced(self, z: ArrayLike, t: float | None = None, mu: ArrayLike | None = None) -> Array:
        """A fresh plan at each call; a loop is many times faster."""
        self._warn_if_untold(t, mu)
        return self.bounds.clip(self._control(self._checked(z), 0.0, mu))

    def _control(self, z: Array, t: float, mu: ArrayLike | None) -> Array:
        return self.policy()(z, t, mu)

    def _arrays(self) -> dict[str, Any]:
        own = {"horizon": self.horizon, "effort": self.effort, "discount": self.discount}
        return own | {"target_z": self.anchor[0], "target_u": self.anchor[1], **self.model.arrays("model_")}

    @classmethod
    def _from_arrays(cls, stored: StoredArrays) -> Self:
        model, anchor = ReducedModel.from_arrays(stored.section("model_")), (stored["target_z"], stored["target_u"])
        return cls(model, anchor, int(stored["horizon"]), float(stored["effort"]), float(stored["discount"]))


def discount_of(grid: TimeGrid, given: float | None) -> float:
    return 0.5 / (grid.dt * grid.steps) if given is None else given


def _tracking_weights(model: ReducedModel, anchor: tuple[Array, Array], effort: float) -> Array | None:
    """Of the squared distance of (z, u) from an unstable target, if the cost is signed; otherwise None.

    A drag has no lower bound, so a long plan would steer to wherever the reduced model is wrong in its favour. The
    distance is weighted to cost, at the initial state, as much as that state costs more than the target.
    """
    system, (z, u) = model.at(), anchor
    if not (system.signed_cost and "control_rms" in model.provenance and is_unstable(model)):
        return None
    start = model.measure(model.initial_state)
    excess, distance = system.running_cost(start, u) - system.running_cost(z, u), np.sum((start - z) ** 2)
    typical = np.sum(np.square(model.provenance["control_rms"]))
    if not min(excess, distance, typical) > 0:
        return None
    return excess * np.repeat([1 / distance, effort * _CONTROL_SHARE / typical], [model.modes, model.inputs])


class _Plans:
    """The plan of one run. Its age is counted in calls, or in steps of the clock if there is one."""

    def __init__(self, law: Receding) -> None:
        self._law, self._interval = law, max(1, law.horizon // 5)
        self._near = _LINEAR * np.linalg.norm(law.model.amplitudes) * bool(len(law.model.singular_values))
        self._goal: Goal | None = None
        self._plan: Plan | None = None
        self._age = self._due = 0
        self._time = np.inf

    def __call__(self, z: Array, t: float, mu: ArrayLike | None) -> Array:
        goal, elapsed = self._law.goal(mu), max(1.0, (t - self._time) / self._law.model.grid.dt)
        self._age, self._time = self._age + round(elapsed), t
        if goal is not self._goal:
            self._goal, self._due = goal, 0
        if np.linalg.norm(z - goal.target.z) <= self._near:
            self._plan = None
            return goal.regulate(0, z)
        if self._plan is None or self._age >= self._due:
            try:
                self._plan, self._age = goal.plan(z, self._law.horizon, self._follow if self._plan else None), 0
            except NumericalError:
                if self._plan is None or self._age >= self._law.horizon:
                    raise
            self._due = self._age + self._interval
        return self._follow(0, z)

    def _follow(self, k: int, z: Array) -> Array:
        """The plan k steps from now, and past its end the LQR."""
        assert self._plan is not None and self._goal is not None
        path, k = self._plan.trajectory, k + self._age
        if k >= len(path.controls):
            return self._goal.regulate(k, z)
        return path.controls[k] + self._plan.gains.feedback[k] @ (z - path.states[k])


def steady_guesses(model: ReducedModel, controls: Iterable[Array]) -> list[tuple[Array, Array]]:
    """The steady state that the basis was built around, if any, and each constant control from rest."""
    known = model.provenance.get("steady")
    if known is not None:
        return [(np.array(known["z"])[: model.modes], np.array(known["u"]))]
    return [(np.zeros(model.modes), u) for u in controls]
