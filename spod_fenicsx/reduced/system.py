"""The reduced model at one value of mu: time stepping, adjoints and expansions."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import COMPILED
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.optimal.gains import design_gains
from spod_fenicsx.optimal.model import Bounds, Expansion, Law, TerminalCost, TimeGrid, Trajectory
from spod_fenicsx.optimal.optimiser import optimize
from spod_fenicsx.optimal.sweeps import simulate
from spod_fenicsx.reduced import kernels
from spod_fenicsx.reduced.anchors import SINGLE, Anchors
from spod_fenicsx.reduced.interpolation import Interpolation
from spod_fenicsx.reduced.outputs import Squares
from spod_fenicsx.reduced.program import NO_TERMS, Terms
from spod_fenicsx.reduced.quadratic import Quadratic, inverses

_ONE = np.ones(1)
# From this size on, reading the tensor is what a step costs, so single precision and anchors pay.
_MANY_MODES = 32


class ReducedSystem:
    """dz/dt = affine v + quadratic(z, u) + interpolation(v) and running cost v' cost v, with v = [1, z, u].

    It satisfies the model protocol and is its own coarse model. `squares` adds the quartic terms of squared outputs.
    `size` is that of a typical z, beside which rounding errors are judged.
    """

    is_linear = False
    iterative = False
    signed_cost = False
    rate_weight = 0.0
    size = 1.0
    squares: Squares | None = None
    _anchors: Anchors | None = None

    def __init__(
        self,
        affine: Array,
        quadratic: Quadratic,
        cost: Array,
        interpolation: Interpolation | None,
        grid: TimeGrid,
        bounds: Bounds,
        typical_controls: Array,
    ) -> None:
        self.affine, self.quadratic, self.cost, self.interpolation = affine, quadratic, cost, interpolation
        self.grid, self.bounds, self.typical_controls = grid, bounds, typical_controls
        self.modes = len(affine)
        self._identity = np.eye(self.modes)
        self.terminal: TerminalCost | None = None

    @cached_property
    def dynamics(self) -> Array:
        """(modes, len(v), len(v)): the affine and the quadratic terms as one tensor in v."""
        tensor = np.zeros((self.modes, *self.cost.shape))
        tensor[:, 0], tensor[:, 1:, 1:] = self.affine, self.quadratic.tensor
        return tensor

    @property
    def _large(self) -> bool:
        return self.modes >= _MANY_MODES and not self.is_linear

    @cached_property
    def _tables(self) -> tuple[Array, Array, Terms] | None:
        """What the kernels take. A large tensor is as fast through NumPy."""
        if not COMPILED or (self._large and self.interpolation is None):
            return None
        return _plain(self.affine), self.quadratic.rows, self.interpolation.packed if self.interpolation else NO_TERMS

    def allocate(self, count: int) -> Array:
        return np.empty((count, self.modes))

    def near(self, trajectory: Trajectory) -> Self:
        if not self._large or self.interpolation is not None:
            return self
        system = copy(self)
        points = np.hstack([trajectory.states[1:], trajectory.controls])
        with suppress(np.linalg.LinAlgError), np.errstate(over="ignore", invalid="ignore"):
            system._anchors = Anchors(self.quadratic, self.affine, points, self.grid.stencil(1)[0])
        return system

    def with_terminal_cost(self, terminal: TerminalCost) -> Self:
        system = copy(self)
        system.terminal = terminal
        return system

    def tracking(self, z: Array, u: Array, weights: Array) -> Self:
        """The same dynamics with the running cost sum_i weights_i d_i^2, for the distance d from (z, u)."""
        system, distance = copy(self), np.column_stack([-np.concatenate([z, u]), np.eye(len(weights))])
        system.cost, system.squares, system.signed_cost = distance.T * weights @ distance, None, False
        return system

    def linearise(self, z: Array, u: Array, single: bool = False) -> tuple[Array, Array]:
        """f (modes,) and df/d(z, u) (modes, modes + inputs)."""
        if self._tables:
            f, jacobian = kernels.linearise(*self._tables, _plain(z), _plain(u))
            return f, jacobian[:, 1:]
        v = np.concatenate((_ONE, z, u))
        jacobian = self.quadratic.jacobian(v[1:], single)
        f = self.affine @ v + 0.5 * (jacobian @ v[1:])
        jacobian = jacobian + self.affine[:, 1:]
        if self.interpolation is not None:
            value, slope = self.interpolation.linearise(v)
            f, jacobian = f + value, jacobian + slope[:, 1:]
        return f, jacobian

    def step(self, rate: float, past: Array, u: Array, guess: Array, accuracy: float) -> Array:
        (small, floor), anchors = newton_tolerances(accuracy, self.size), self._anchors
        if anchors and rate == anchors.rate and (found := anchors.step(past, u, guess, small)) is not None:
            return found
        z, past, u, previous = np.array(guess, dtype=float), _plain(past), _plain(u), np.inf
        with suppress(np.linalg.LinAlgError):
            for _ in range(kernels.NEWTON_STEPS):
                change, size = self._newton_step(float(rate), past, u, z, accuracy)
                # Newton squares the error: what is left is about `change`.
                if change <= small * size + floor < np.inf:
                    return z
                # A growing correction leads nowhere, or to a spurious root.
                if not change < previous:
                    break
                previous = change
        raise NumericalError("Newton failed in a step of the reduced model. Raise time.steps or basis.size.")

    def _newton_step(self, rate: float, past: Array, u: Array, z: Array, accuracy: float) -> tuple[float, float]:
        """Moves z, and returns the squared norms of the step and of z."""
        if self._tables:
            return kernels.newton_step(*self._tables, rate, past, u, z)
        f, jacobian = self.linearise(z, u, self._large and accuracy >= 10 * SINGLE)
        correction = np.linalg.solve(rate * self._identity - jacobian[:, : self.modes], f - rate * (z - past))
        z += correction
        return float(correction @ correction), float(z @ z)

    def steady_state(self, u: Array, guess: Array) -> Array:
        """z with f(z, u) = 0, by implicit steps that grow until they are Newton's."""
        z, rate = guess, 1 / self.grid.dt
        for _ in range(200):
            f, jacobian = self.linearise(z, u)
            if np.linalg.norm(f) <= 1e-12 * np.linalg.norm(jacobian[:, : self.modes]) * (self.size + np.linalg.norm(z)):
                return z
            try:
                z, rate = self.step(rate, z, u, z, 0.0), rate / 2
            except NumericalError:
                rate *= 8
        raise NumericalError(
            f"The reduced model has no steady state for the control {u}. Use tracking or mpc, or raise basis.size."
        )

    def step_adjoint(
        self, rate: float, y: Array, u: Array, weight: Array, guess: Array | None, accuracy: float
    ) -> tuple[Array, Array, Array]:
        single, anchors = bool(accuracy >= 100 * SINGLE), self._anchors
        if single and anchors and rate == anchors.rate and (found := anchors.step_adjoint(y, u, weight)):
            return found[0], rate * found[0], found[1]
        if self._tables:
            found = kernels.adjoint_step(*self._tables, rate, _plain(y), _plain(u), _plain(weight))
            return found[0], rate * found[0], found[1]
        _, jacobian = self.linearise(y, u, single and self._large)
        multiplier = np.linalg.solve(rate * self._identity - jacobian[:, : self.modes].T, weight)
        return multiplier, rate * multiplier, multiplier @ jacobian[:, self.modes :]

    def running_cost(self, y: Array, u: Array) -> float:
        v = np.concatenate((_ONE, y, u))
        return float(v @ self.cost @ v + (self.squares(v) if self.squares else 0.0))

    def running_cost_gradient(self, y: Array, u: Array) -> tuple[Array, Array]:
        gradient = self._cost_gradient(np.concatenate((_ONE, y, u)))
        return gradient[1 : 1 + self.modes], gradient[1 + self.modes :]

    def _cost_gradient(self, v: Array) -> Array:
        gradient = 2 * (v @ self.cost)
        return gradient + self.squares.gradient(v) if self.squares else gradient

    def coarse_model(self, trajectory: Trajectory, multipliers: Array | None) -> Self:
        return self

    def measure(self, y: Array) -> Array:
        return y

    def measure_adjoint(self, weight: Array) -> Array:
        return weight

    def expand(self, z: Array, u: Array) -> Expansion:
        """Linearise the one-step map of the grid's order, which for implicit Euler is the step itself."""
        modes, dt = self.modes, self.grid.dt
        transition, curvature = self._transitions(z, u)
        v = np.hstack([np.ones((len(u), 1)), z[1:], u])
        hessian = 2 * self.cost[1:, 1:]
        if self.squares:
            hessian += self.squares.mean_hessian(v)[1:, 1:]
        convexity = _convexity(hessian, modes) if self.signed_cost else 0.0
        final = np.zeros(modes), np.zeros((modes, modes))
        if self.terminal is not None:
            final = self.terminal.gradient(z[-1]), self.terminal.curvature
        gradient, smoothing = self._cost_gradient(v)[:, 1:], 2 * self.rate_weight / dt
        return Expansion(transition, dt * gradient, dt * hessian, curvature, final, dt * convexity, smoothing)

    def _transitions(self, z: Array, u: Array) -> tuple[Array, Callable[[int, Array], Array]]:
        theta = 0.5 if self.grid.second_order else 1.0
        v = np.hstack([np.ones((len(u), 1)), theta * z[1:] + (1 - theta) * z[:-1], u])
        anchors, dt = self._anchors, self.grid.dt
        if anchors and not self.grid.second_order and np.array_equal(anchors.points, v[:, 1:]):
            resolvent = anchors.inverses / dt
            transition = np.concatenate([resolvent, anchors.inverses @ anchors.jacobians[:, :, self.modes :]], axis=2)
        else:
            if self.interpolation is None:
                jacobians = self.quadratic.jacobian(v[:, 1:], self._large)
                jacobians += self.affine[:, 1:]
            else:
                jacobians = np.array(
                    [self.linearise(*point)[1] for point in zip(v[:, 1 : 1 + self.modes], u, strict=True)]
                )
            transition, resolvent = self._discretised(jacobians)

        def curvature(k: int, costate: Array) -> Array:
            return self.quadratic.curvature(dt * costate @ resolvent[k])

        return transition, curvature

    def _discretised(self, jacobians: Array) -> tuple[Array, Array]:
        """For each df/d(z, u): the derivative of the step by (z, u), and by dt times a constant added to f."""
        dt, by_state, by_control = self.grid.dt, jacobians[:, :, : self.modes], jacobians[:, :, self.modes :]
        identity = self._identity.astype(jacobians.dtype)
        if self.grid.second_order:
            half = identity - dt / 2 * by_state
            propagator = inverses(identity - dt * by_state @ half)
            resolvent = propagator @ half
        else:
            propagator = resolvent = inverses(identity - dt * by_state)
        return np.concatenate([propagator, dt * resolvent @ by_control], axis=2), resolvent

    def starts(self, y0: Array, steps: int) -> Iterator[Trajectory]:
        """Runs under the typical controls, none, and regulators about z = 0; if all explode, from a shorter optimum.

        A run is given up once it is dearer than an earlier one that does not explode.
        """
        runs = []
        if len(self.typical_controls) >= steps:
            runs.append(self._run(y0, steps, lambda k, _: self.typical_controls[k - steps]))
            forced = (
                np.abs(self.affine[:, 0]).max() > 1e-9 * self.size * np.abs(self.affine[:, 1 : 1 + self.modes]).max()
            )
            if forced and runs[0] is not None and not runs[0].explodes:
                return iter(runs[:1])  # type: ignore[arg-type]
        regulators = self._regulators(steps)
        for law in (*regulators, None):
            calm = [run.cost for run in runs if run is not None and not run.explodes]
            runs.append(self._run(y0, steps, law, min(calm, default=np.inf)))
        if all(run is None or run.explodes for run in runs) and steps > 4:
            with suppress(NumericalError):
                short = optimize(self, y0, steps=steps // 3, tolerance=1e-3, max_iterations=30)
                # The end of a short optimum no longer cares for the future.
                opening, switch = short.gains.about(short.trajectory), steps // 5
                runs += [self._run(y0, steps, _switched(opening, switch, law)) for law in regulators]
        return (run for run in runs if run is not None)

    def _regulators(self, steps: int) -> list[Law]:
        """LQR laws of three horizons. The short ones ignore modes that the control barely reaches."""
        try:
            feedback = design_gains(
                self, np.zeros((steps + 1, self.modes)), np.zeros((steps, self.bounds.inputs))
            ).feedback
        except NumericalError:
            return []
        return [_linear(feedback[-horizon]) for horizon in {steps, steps // 4 + 1, steps // 16 + 1}]

    def _run(self, y0: Array, steps: int, law: Law | None, ceiling: float = np.inf) -> Trajectory | None:
        try:
            return simulate(self, y0, law, steps=steps, accuracy=1e-4, ceiling=ceiling)
        except NumericalError:
            return None


def newton_tolerances(accuracy: float, size: float) -> tuple[float, float]:
    """A step is solved once its squared change is below this share of z's square, plus this floor."""
    return max(1e-14, 1e-2 * accuracy), 1e-28 * size**2


def _plain(values: Array) -> Array:
    """A kernel would be compiled anew for any other layout or type."""
    return np.ascontiguousarray(values, dtype=float)


def _convexity(hessian: Array, modes: int) -> Array:
    """What turns the negative eigenvalues into their magnitudes."""
    by_state, by_control = (np.abs(hessian[part, part]).max() ** 0.5 for part in (slice(modes), slice(modes, None)))
    scale = np.ones(len(hessian))
    # In far different units of z and u, rounding in one block would swamp the other.
    if by_state and by_control and not 1e-3 < by_control / by_state < 1e3:
        scale[modes:] = by_control / by_state
    values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
    vectors *= scale[:, None]
    return (vectors * (np.abs(values) - values)) @ vectors.T


def _linear(gain: Array) -> Law:
    return lambda _, z: gain @ z


def _switched(first: Law, switch: int, second: Law) -> Law:
    return lambda k, z: (first if k < switch else second)(k, z)
