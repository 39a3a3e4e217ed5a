"""What simulation and optimal control ask of a model. Full and reduced models both provide it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError

# Relative error of one time step, unless a caller asks for less.
FULL_ACCURACY = 1e-10

type Law = Callable[[int, Array], Array]
"""The control to hold over step k, given the state at its start."""


def accuracy_for(tolerance: float) -> float:
    """The accuracy of time steps that keeps the cost's relative error below `tolerance`."""
    return min(max(FULL_ACCURACY, tolerance / 3), 1e-5)


@dataclass(frozen=True)
class TimeGrid:
    """Equal steps of a backward difference: dy/dt = rate (y[k+1] - sum_j weights[j] y[k-j])."""

    dt: float
    steps: int
    scheme: str = "implicit-euler"

    def stencil(self, k: int) -> tuple[float, tuple[float, ...]]:
        """The rate and weights of step k. BDF2 starts with one implicit Euler step."""
        if self.scheme == "bdf2" and k > 0:
            return 1.5 / self.dt, (4 / 3, -1 / 3)
        return 1 / self.dt, (1.0,)

    @property
    def second_order(self) -> bool:
        """Gains are designed on a one-step map. For BDF2 that is the (0, 2) Pade approximant of exp(dt df/dy),
        which is as accurate and, unlike the trapezoidal rule, also damps stiff modes."""
        return self.scheme == "bdf2"


@dataclass(frozen=True)
class Bounds:
    """lower <= u <= upper, each (inputs,), infinite where there is no bound."""

    lower: Array
    upper: Array

    @classmethod
    def none(cls, inputs: int) -> "Bounds":
        return cls(np.full(inputs, -np.inf), np.full(inputs, np.inf))

    @property
    def inputs(self) -> int:
        return len(self.lower)

    def require_inputs(self) -> None:
        if not self.inputs:
            raise InputError(
                "There is no control input, so there is nothing to optimise. Add an [[actuator]] or control_modes "
                "(in an Equation: `controls`). Without one, spod check, simulate and stability still work."
            )

    def clip(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.lower), self.upper)

    def blocking(self, u: Array, gradient: Array) -> Array:
        """Which entries of u sit on a bound that descent would cross."""
        return ((u <= self.lower) & (gradient > 0)) | ((u >= self.upper) & (gradient < 0))


@dataclass(frozen=True)
class Trajectory:
    """states (steps + 1, size), controls (steps, inputs), running_cost (steps,); cost = dt sum running_cost."""

    states: Array
    controls: Array
    running_cost: Array
    cost: float

    @property
    def explodes(self) -> bool:
        """Whether the running cost ends far above where it began."""
        return bool(self.running_cost[-1] > 10 * self.running_cost[: len(self.controls) // 8 + 1].max())

    def __repr__(self) -> str:
        return f"<Trajectory: cost {self.cost:.8g}, states {self.states.shape}, controls {self.controls.shape}>"


@dataclass(frozen=True)
class TerminalCost:
    """V(z) = slope . d + d' curvature d / 2 with d = z - point: the cost to go from the end of a plan."""

    point: Array
    slope: Array
    curvature: Array

    def __call__(self, z: Array) -> float:
        offset = z - self.point
        return float(offset @ (self.slope + 0.5 * (self.curvature @ offset)))

    def gradient(self, z: Array) -> Array:
        return self.slope + self.curvature @ (z - self.point)


@dataclass(frozen=True)
class Expansion:
    """A small model about a trajectory, in x = (z after the step, u), with n = modes + inputs.

    transition (steps, modes, n) is d z_after / d (z_before, u). cost_gradient (steps, n) and cost_hessian
    (n, n) belong to dt times the running cost. curvature(k, p) is the (n, n) Hessian in x that the
    nonlinearity of step k adds to p . z_after. final is the gradient and the Hessian of the terminal cost.
    convexity (n, n) is what cost_hessian needs added to be convex. J also holds smoothing |u_k - u_k-1|^2 / 2.
    """

    transition: Array
    cost_gradient: Array
    cost_hessian: Array
    curvature: Callable[[int, Array], Array]
    final: tuple[Array, Array]
    convexity: Array | float = 0.0
    smoothing: float = 0.0


class CoarseModel(Protocol):
    """A small model of a model, from which the optimiser takes feedback gains and curvature."""

    def measure(self, y: Array) -> Array:
        """The small state z (..., modes) of y (..., size): an affine map."""

    def measure_adjoint(self, weight: Array) -> Array:
        """The transpose of the linear part of `measure`."""

    def expand(self, z: Array, u: Array) -> Expansion:
        """Expand about the states z (steps + 1, modes) and controls u (steps, inputs)."""


class Model(Protocol):
    """E dy/dt = f(y, u) with a running cost, for one value of the parameters."""

    @property
    def grid(self) -> TimeGrid: ...

    @property
    def bounds(self) -> Bounds: ...

    @property
    def iterative(self) -> bool:
        """Whether `step_adjoint` gains from a good guess."""

    @property
    def rate_weight(self) -> float:
        """The running cost of a step gains this much of |u - u_previous|^2 / dt^2, from a run's second step on."""

    @property
    def signed_cost(self) -> bool:
        """Whether the running cost is more than a sum of squares: like a drag, it need not be convex or near zero."""

    @property
    def terminal(self) -> TerminalCost | None:
        """What the last state adds to J. Only a model that is its own coarse model has one."""

    def step(self, rate: float, past: Array, u: Array, guess: Array, accuracy: float) -> Array:
        """Solve rate E (y - past) = f(y, u) for y, or raise NumericalError."""

    def step_adjoint(
        self, rate: float, y: Array, u: Array, weight: Array, guess: Array | None, accuracy: float
    ) -> tuple[Array, Array, Array]:
        """For the step that ended in y: its multiplier, and d(weight . y)/d past and d(weight . y)/du."""

    def allocate(self, count: int) -> Array:
        """Room for `count` states, in memory or on disk."""

    def near(self, trajectory: Trajectory) -> "Model":
        """The same model, prepared so that sweeps along and close to the trajectory are cheap."""

    def running_cost(self, y: Array, u: Array) -> float: ...

    def running_cost_gradient(self, y: Array, u: Array) -> tuple[Array, Array]: ...

    def coarse_model(self, trajectory: Trajectory, multipliers: Array | None) -> CoarseModel:
        """A coarse model that is good near the trajectory. A model that is small enough returns itself."""

    def starts(self, y0: Array, steps: int) -> Iterator[Trajectory]:
        """Trajectories from y0 to start the optimiser from; it takes the cheapest."""
