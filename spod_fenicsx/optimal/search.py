"""One iteration of the optimiser: a quasi-Newton direction under feedback, a line search, and new gains when due."""

from dataclasses import replace

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.optimal.gains import Gains, StepProblem, bounded_step, design_gains, without_feedback
from spod_fenicsx.optimal.model import FULL_ACCURACY, Model, Trajectory, accuracy_for
from spod_fenicsx.optimal.sweeps import Adjoint, adjoint_sweep, simulate

# A step that lowers the cost by more than this share has left the region where the gains were designed.
_FAR = 0.02
# L-BFGS steps on one set of gains, after which a fresh coarse model pays more than a longer memory.
_CYCLE = 6
# The decrement below which the curvature has settled, so that L-BFGS can take over.
_NEAR = 3e-5
_LOOSEST = 1e-4
# The least share of a signed cost that counts as open to control.
_OPEN_SHARE = 0.05
# A gain counts as at least and at most these multiples of the cost: it starts at zero, and may be infinite.
_LEAST_GAIN, _MOST_GAIN = 0.01, 3.0
# A search that gets nowhere makes its sweeps this much more accurate.
_SHARPENING = 100


class UnresolvedError(NumericalError):
    """The descent has led to where time steps have no solution."""


class Search:
    """The state of the descent: a trajectory, gains about it, and L-BFGS pairs that belong to those gains."""

    def __init__(self, model: Model, start: Trajectory, uncontrolled: float | None, *, remember: bool = False) -> None:
        self.model, self.uncontrolled, self.remember = model, uncontrolled, remember
        self.trajectory = start
        self._prepared = start, model.near(start)
        self.adjoint: Adjoint | None = None
        self.gradient = np.zeros_like(start.controls)
        self.blocked = np.zeros(start.controls.shape, dtype=bool)
        self.decrement = 1.0
        self.noise, self.rigour = _LOOSEST, 1.0
        self.second_order = True
        self.length = 1.0
        # By how much the last step beat its prediction; the decrement may then be too low as well.
        self.surprise = 1.0
        # Whether the last step was a bounded one, and whether the gains wait for the next such step to renew them.
        self.pressed = self.stale = False
        self._redesign()

    @property
    def local(self) -> Model:
        """The model, prepared for the current trajectory."""
        if self._prepared[0] is not self.trajectory:
            self._prepared = self.trajectory, self.model.near(self.trajectory)
        return self._prepared[1]

    @property
    def size(self) -> float:
        """|J|, without the cancellations of a signed cost."""
        run = self.trajectory
        terms = self.model.grid.dt * np.abs(run.running_cost).sum() if self.model.signed_cost else 0.0
        return float(max(abs(run.cost), terms)) or 1.0

    @property
    def scale(self) -> float:
        """What decreases are measured against: J, or what a signed cost spends above its cheapest step."""
        if not self.model.signed_cost:
            return self.size
        running = self.trajectory.running_cost
        excess = self.model.grid.dt * np.sum(running - running.min())
        return float(np.clip(excess, _OPEN_SHARE * self.size, self.size))

    @property
    def stake(self) -> float:
        if self.uncontrolled is None:
            return self.scale
        return float(
            np.clip(self.uncontrolled - self.trajectory.cost, _LEAST_GAIN * self.scale, _MOST_GAIN * self.scale)
        )

    @property
    def accuracy(self) -> float:
        """Errors of the sweeps enter the decrement squared, so they may be loose far from the optimum."""
        accuracy = min(2e-3 * np.sqrt(self.decrement), _LOOSEST) * self.scale / self.size / self.rigour
        return float(max(accuracy, FULL_ACCURACY))

    def direction(self) -> Array:
        """The quasi-Newton step in v from the current trajectory; sets `gradient` and `decrement`."""
        previous, self.renewed = self.gradient, False
        adjoint = self._sweep()
        if self.step is not None and np.vdot(self.step, self.gradient - previous) > 0:
            self.pairs.append((self.step, self.gradient - previous))
        direction = -self._inverse_hessian(self.gradient) * ~adjoint.blocked
        u = self.trajectory.controls
        crosses = not np.array_equal(self.model.bounds.clip(u + direction), u + direction)
        self.pressed = crosses or not np.array_equal(adjoint.blocked, self.blocked)
        if (self.pressed or self.stale) and (shift := self._bounded_direction(adjoint)) is not None:
            return shift
        # A control that was freed after the gains were designed has no curvature yet.
        late = self.blocked & ~adjoint.blocked
        direction += self.model.bounds.clip(u - late * self.gradient * (self.gains.inverse_curvature.max() or 1.0)) - u
        self.decrement = -0.5 * float(np.vdot(self.gradient, direction)) / self.scale
        return direction

    def _bounded_direction(self, adjoint: Adjoint) -> Array | None:
        """The Newton step within the bounds, with gains of its own; None if the coarse model has none."""
        bounds, u, exact = self.model.bounds, self.trajectory.controls, self.exact
        coarse = self.local.coarse_model(self.trajectory, None) if exact else self.gains.coarse
        # The gradient is in v = u - K z, for the gains that the sweep ran under.
        by_state = -np.einsum("ki,kij->kj", self.gradient, self.gains.feedback)
        by_control = adjoint.gradient.copy()
        if self.gains.memory is not None:
            by_control[:-1] -= np.einsum("ki,kij->kj", self.gradient[1:], self.gains.memory[1:])
        problem = StepProblem(by_state, by_control, bounds.lower - u, bounds.upper - u)
        try:
            z = coarse.measure(self.trajectory.states)
            step = bounded_step(coarse, z, u, problem, self._newton_share, self.remember)
        except NumericalError:
            if exact:
                raise
            return None
        self._adopt(step.gains)
        self.blocked, self.decrement, self.renewed = ~step.free, step.decrease / self.scale, True
        # Rounding must not leave a control a hair inside the bound that holds it.
        return np.where(step.free, step.shift, step.shift * (1 + 1e-12))

    def move(self, direction: Array) -> None:
        """Backtrack along the direction until the cost falls, then decide whether the gains still serve."""
        cost, scale = self.trajectory.cost, self.scale
        slope = -2 * self.decrement * scale
        exact = self.exact
        slack = self.size * (0.03 if exact else 3) * max(self.noise, self.accuracy)
        length = min(1.0, 4 * self.length)
        while (trial := self._try(length * direction, cost + 0.05 * length * slope + slack)) is None:
            length *= 0.4
            if length < 1e-9:
                return self._recover()
        self.trajectory, self.noise, self.length = trial, self.accuracy, length
        self.step: Array | None = None if self.renewed else length * direction
        far = cost - trial.cost > _FAR * scale
        # A signed cost owes most of its curvature to the dynamics, which Gauss-Newton would not see.
        self.second_order = not far or self.model.signed_cost
        measurable = not exact and -slope > 3 * slack
        self.surprise = float(np.clip((cost - trial.cost) / (-slope / 2), 1, 4)) if measurable else 1.0
        one_step = not self.model.grid.second_order
        # Gains of the one-step map leave L-BFGS something to learn even on fresh curvature.
        cycle = 1 if one_step and (exact or self.decrement > _NEAR) else _CYCLE
        if self.model.rate_weight and self.gains.memory is None:  # it couples the steps, which these gains miss
            cycle = 4 * _CYCLE
        due = far or len(self.pairs) + 1 >= cycle
        self.stale = due and exact and self.pressed
        if not self.stale and (due or (self.pressed and not exact)):
            self._redesign(optional=True)

    def verified(self, tolerance: float) -> Trajectory | None:
        """The trajectory, solved accurately; or None, and the descent goes on, if it is no optimum after all."""
        accuracy, cost = accuracy_for(tolerance), self.trajectory.cost
        run = self.polished(accuracy)
        if abs(run.cost - cost) <= max(tolerance, 100 * self.noise) * self.size:
            return run
        self.trajectory, self.noise = run, accuracy
        self._redesign()
        return None

    def sharpen(self) -> None:
        """Solve more accurately from now on: a sensitive flow magnifies the errors of its time steps."""
        self.rigour *= _SHARPENING
        self.trajectory, self.noise = self.polished(self.accuracy), self.accuracy
        self._redesign()

    def state_feedback(self) -> Gains:
        """Gains without a memory, as a law of the state alone needs them."""
        if self.gains.memory is not None:
            self.remember = False
            self._redesign(optional=True)
        return self.gains

    @property
    def _newton_share(self) -> float:
        return (self.gains.bolder_share if self.pressed else 1.0) * self.second_order

    @property
    def exact(self) -> bool:
        return self.gains.coarse is self.model

    def polished(self, accuracy: float = FULL_ACCURACY) -> Trajectory:
        """The current trajectory, solved accurately."""
        try:
            return self._run(0.0, accuracy, np.inf)
        except NumericalError as error:
            raise UnresolvedError(
                f"Optimal control reached the cost {self.trajectory.cost:.6g}, but an accurate run under that control "
                "fails: it drives the state beyond what the mesh and time step resolve. Refine the mesh, raise "
                "time.steps or bound the control."
            ) from error

    def _recover(self) -> None:
        if not self.pairs and not self.second_order and self.noise == FULL_ACCURACY:
            raise NumericalError(
                f"Optimal control stalled at cost {self.trajectory.cost:.6g}: no step lowers it. "
                "Raise solver.tolerance or time.steps."
            )
        self.trajectory, self.noise, self.second_order, self.length = (
            self.polished(),
            FULL_ACCURACY,
            False,
            1.0,
        )
        self._redesign()

    def _redesign(self, optional: bool = False) -> None:
        """New gains and an empty L-BFGS memory. If an `optional` design fails, the memory stays too."""
        coarse = self.local.coarse_model(self.trajectory, None if self.adjoint is None else self.adjoint.multipliers)
        z = coarse.measure(self.trajectory.states)
        try:
            gains = design_gains(
                coarse,
                z,
                self.trajectory.controls,
                self.blocked,
                newton_share=self._newton_share,
                remember=self.remember,
            )
        except NumericalError:
            # A coarse model only preconditions, so the gains of an earlier one still serve, or none at all.
            if coarse is self.local:
                raise
            if self.adjoint is not None and optional:
                return
            gains = without_feedback(self.model, coarse, self.trajectory) if self.adjoint is None else self.gains
        self._adopt(gains)

    def _adopt(self, gains: Gains) -> None:
        # The gains outlive the search, and need not keep its preparations in memory.
        own = gains.coarse is self.local
        self.gains: Gains = replace(gains, coarse=self.model) if own else gains  # type: ignore[arg-type]
        self.pairs: list[tuple[Array, Array]] = []
        self.step, self.stale = None, False

    def _sweep(self) -> Adjoint:
        near = None if self.adjoint is None else self.adjoint.multipliers
        self.adjoint = adjoint_sweep(
            self.local, self.trajectory, self.gains.transposed, near, 50 * self.accuracy, self.gains.memory
        )
        self.gradient = self.adjoint.gradient * ~self.adjoint.blocked
        return self.adjoint

    def _try(self, shift: Array, ceiling: float) -> Trajectory | None:
        try:
            return self._run(shift, self.accuracy, ceiling)
        except NumericalError:
            return None

    def _run(self, shift: Array | float, accuracy: float, ceiling: float) -> Trajectory:
        base = self.trajectory
        law = self.gains.about(base, shift, self.model.bounds)
        return simulate(
            self.local,
            base.states[0],
            law,
            steps=len(base.controls),
            near=base,
            accuracy=accuracy,
            ceiling=ceiling,
        )

    def _inverse_hessian(self, gradient: Array) -> Array:
        """The L-BFGS two-loop recursion, seeded with the coarse model's inverse Hessian."""
        shares = []
        for step, change in reversed(self.pairs):
            shares.append(np.vdot(step, gradient) / np.vdot(step, change))
            gradient = gradient - shares[-1] * change
        result = np.einsum("kij,kj->ki", self.gains.inverse_curvature, gradient)
        for (step, change), share in zip(self.pairs, reversed(shares), strict=True):
            result += (share - np.vdot(change, result) / np.vdot(step, change)) * step
        return result
