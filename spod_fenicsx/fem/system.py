"""The full-order model at one value of mu: time stepping, adjoints, and starts for the optimiser."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.discretisation import Discretisation
from spod_fenicsx.fem.disturbances import Forcing
from spod_fenicsx.fem.outputs import FullOutputs
from spod_fenicsx.fem.reduction.running_pod import ProjectedModel, RunningPod
from spod_fenicsx.optimal import Trajectory, optimize, simulate
from spod_fenicsx.optimal.checkpoints import rows_on_disk
from spod_fenicsx.optimal.model import Law
from spod_fenicsx.parallel import together

_START_ACCURACY = 1e-4
_START_MODES = 60


class FullSystem:
    """Satisfies the model protocol. Each step sets the Dirichlet values, so jumps of the control are kept."""

    terminal = None
    iterative = True

    def __init__(self, model: Discretisation, outputs: FullOutputs, pod: RunningPod, mu: Array) -> None:
        model.set_parameters(mu)
        self.model, self._outputs, self.pod, self.mu = model, outputs, pod, mu
        self.rate_weight, self.signed_cost = model.case.cost.rate_weight, bool(outputs.weights.any())
        self.grid, self.bounds = model.grid, model.bounds
        data = model.augmented(mu)
        self._fixed, self._size = model.boundary.dofs, model.dofs
        self._fixed_values = model.boundary.values[:, : len(data)] @ data
        self._fixed_by_control = model.boundary.values[:, len(data) :]
        self._source = model.sources[:, : len(data)] @ data
        self._source_by_control = np.ascontiguousarray(model.sources[:, len(data) :])
        self._control_lifting = np.ascontiguousarray(model.stokes[:, len(data) :])
        self._sum, self._has_boundary = model.layout.sum, bool(len(model.whole.boundary.dofs))
        gram = self._sum(self._fixed_by_control.T @ self._fixed_by_control)
        self._control_of_boundary = np.linalg.pinv(gram) @ self._fixed_by_control.T
        self._controls_boundary = bool(gram.any())
        self._weight = model.case.cost.control_weight
        self.pressure = np.zeros(model.layout.size - model.dofs)
        self._adjoint_pressure = self.pressure.copy()
        self._undisturbed, self._by_disturbance = (self._source, self._fixed_values), np.zeros(len(outputs.names))
        self._settled: Array | None = None
        self._residual: Array | None = None

    def disturb(self, forcing: Forcing) -> None:
        """For the next step, and the outputs and the cost at its end."""
        self._source, self._fixed_values = self._undisturbed[0] + forcing.load, self._undisturbed[1] + forcing.values
        self._by_disturbance = self._outputs.of_load(forcing.load[: self._size] - forcing.inertia)

    def _held(self, y: Array, u: Array) -> Array:
        return self._outputs.held(y, u, self.mu, self._steady_residual) + self._by_disturbance

    def settle(self, y: Array) -> None:
        """Promise not to change y. Its cost, its outputs and the power then share one evaluation of the residual."""
        self._settled, self._residual = y, None

    def _steady_residual(self, y: Array) -> Array:
        """(dofs,): -f(y), without sources and without the multiplier."""
        if y is self._settled and self._residual is not None:
            return self._residual
        self.model.set_parameters(self.mu)
        residual = self.model.residual(self.model.layout.padded(y), 0.0)[: self._size]
        if y is self._settled:
            self._residual = residual
        return residual

    @cached_property
    def target(self) -> Array:
        """The state at which the state's cost vanishes."""
        model = self.model
        return model.steady_state(self.mu) if model.case.cost.state == "steady-distance" else model.given_target

    def outputs(self, y: Array, u: Array, u_previous: Array) -> Array:
        """(count,) in the state y, which the step under u ended in; u_previous was held in the step before."""
        return self._held(y, u) + self.pressure_spike(np.subtract(u, u_previous))

    def pressure_spike(self, change: Array) -> Array:
        """(count,): what the outputs gain while the control changes by so much in a step."""
        return self._outputs.feedthrough @ change

    def power(self, rate: float, past: Array, y: Array, u: Array) -> float:
        """The rate of work of the control in the last step: force times state, and reaction times boundary value."""
        work = y @ self._source_by_control[: self._size]
        if self._controls_boundary:
            tests, by_rate, by_multiplier = self._control_tests
            source = self._source + self._source_by_control @ u
            work += (self._steady_residual(y) - source[: self._size]) @ tests
            work += rate * (y - past) @ by_rate + self.pressure @ by_multiplier
        return float(self._sum(work @ u))

    @cached_property
    def _control_tests(self) -> tuple[Array, Array, Array]:
        """A column for each input: its boundary values, and what they make of dy/dt and of the multiplier."""
        tests = np.zeros((self.model.layout.size, self.bounds.inputs))
        tests[self._fixed] = self._fixed_by_control
        images = [self.model.residual.transposed_action(0 * test, 0.0, test) for test in tests.T.copy()]
        return tests[: self._size], self.model.mass @ tests[: self._size], np.transpose(images)[self._size :]

    def posed(self, rate: float, past: Array, u: Array, guess: Array) -> tuple[Array, Array]:
        """A step as the equation R(x) = source: the first x, and the source."""
        source = self._source + self._source_by_control @ u
        source[: self._size] += rate * (self.model.mass @ past)
        return self._with_boundary(guess, u), source

    def state_of(self, x: Array) -> Array:
        """The step ends with this solution."""
        self.pressure = x[self._size :]
        return x[: self._size]

    def step(self, rate: float, past: Array, u: Array, guess: Array, accuracy: float) -> Array:
        self.model.set_parameters(self.mu)
        x, source = self.posed(rate, past, u, guess)
        return self.state_of(self.model.newton.solve(x, rate, source, accuracy, past=past))

    def _with_boundary(self, y: Array, u: Array) -> Array:
        x = np.concatenate([y, self.pressure])
        if self._has_boundary:
            values = self._fixed_values + self._fixed_by_control @ u
            # Moving the interior along with the boundary spares Newton a boundary layer.
            x += self._control_lifting @ self._sum(self._control_of_boundary @ (values - x[self._fixed]))
            x[self._fixed] = values
        return x

    def step_adjoint(
        self, rate: float, y: Array, u: Array, weight: Array, guess: Array | None, accuracy: float
    ) -> tuple[Array, Array, Array]:
        self.model.set_parameters(self.mu)
        layout = self.model.layout
        right = layout.padded(weight)
        start = np.zeros(layout.size) if guess is None else np.concatenate([guess, self._adjoint_pressure])
        x = layout.padded(y)
        multiplier = self.model.newton.solve_transposed(x, rate, right, start, accuracy)
        by_control = multiplier @ self._source_by_control
        if self._controls_boundary:
            reaction = right - self.model.residual.transposed_action(x, rate, multiplier)
            by_control += reaction[self._fixed] @ self._fixed_by_control
        self._adjoint_pressure = multiplier[self._size :]
        return multiplier[: self._size], rate * (self.model.mass @ multiplier[: self._size]), self._sum(by_control)

    def allocate(self, count: int, at_once: int = 1) -> Array:
        """On disk unless solver.memory holds so many such arrays `at_once`."""
        if at_once * count <= self.model.states_in_memory:
            return np.empty((count, self._size))
        with together(self.model.comm):
            return rows_on_disk(count, self._size)

    def near(self, trajectory: Trajectory) -> "FullSystem":
        return self

    def running_cost(self, y: Array, u: Array) -> float:
        offset = y - self.target
        cost = self._sum(offset @ (self.model.state_cost @ offset)) + self._weight * (u @ u)
        if self._outputs.are_weighed:
            values = self._held(y, u)
            cost += values @ (self._outputs.weights + self._outputs.squares * values)
        return float(cost)

    def running_cost_gradient(self, y: Array, u: Array) -> tuple[Array, Array]:
        by_state, by_control = 2 * (self.model.state_cost @ (y - self.target)), 2 * self._weight * u
        if not (outputs := self._outputs).are_weighed:
            return by_state, by_control
        slopes = outputs.weights + 2 * outputs.squares * self._held(y, u)
        through_state, through_control = outputs.gradient(y, self.mu, slopes)
        return by_state + through_state, by_control + through_control

    def coarse_model(self, trajectory: Trajectory, multipliers: Array | None) -> ProjectedModel:
        return self.pod.coarse_model_near(trajectory, multipliers, self.mu)

    def starts(self, y0: Array, steps: int) -> Iterator[Trajectory]:
        """The optimum of the reduced model built so far, tracked; and no control, unless that model was right."""
        if self.pod:
            with suppress(NumericalError):
                tracked, predicted = self._tracked_reduced_optimum(y0, steps)
                yield tracked
                if tracked.cost <= 1.2 * predicted:
                    return
        self._probe(y0, max(1, steps // 8))
        explodes = True
        with suppress(NumericalError):
            drift = simulate(self, y0, steps=steps, accuracy=_START_ACCURACY)
            yield drift
            explodes = drift.explodes
            if not explodes:
                self.pod.add(drift, self.mu)
        if explodes and steps > 4:
            # A state that runs away teaches little. The optimum of a shorter horizon shows where it should go.
            with suppress(NumericalError):
                self.pod.add(optimize(self, y0, steps=steps // 3, tolerance=1e-3).trajectory, self.mu)
        with suppress(NumericalError):
            yield self._tracked_reduced_optimum(y0, steps)[0]

    def _tracked_reduced_optimum(self, y0: Array, steps: int) -> tuple[Trajectory, float]:
        coarse = self.pod.coarse_model(self.mu, _START_MODES)
        plan = optimize(coarse.system, coarse.measure(y0), steps=steps, tolerance=1e-3, max_iterations=50)
        follow = plan.gains.about(plan.trajectory)
        tracked = simulate(
            self,
            y0,
            lambda k, y: follow(k, coarse.measure(y)),
            steps=steps,
            accuracy=_START_ACCURACY,
            ceiling=1e3 * plan.cost + 1e-12,
        )
        return tracked, plan.cost

    def _probe(self, y0: Array, steps: int) -> None:
        """Show the running POD where the state drifts on its own, and where a pulse of each input pushes it."""
        model = self.model
        while True:
            try:
                drift = simulate(self, y0, steps=steps, accuracy=1e-6)
                break
            except NumericalError:
                if (steps := steps // 2) == 0:
                    raise
        self.pod.add(drift, self.mu)
        base = model.homogeneous(drift.states, drift.controls, self.mu)
        for pulse in np.diag(np.where(self.bounds.upper > 0, 1, -1) * small_controls(model, y0, 1e-2)):
            with suppress(NumericalError):
                pushed = simulate(self, y0, _pulse(pulse), steps=steps, near=drift, accuracy=1e-6)
                self.pod.add_directions(model.homogeneous(pushed.states, pushed.controls, self.mu) - base)


def small_controls(model: Discretisation, y: Array, usual: float) -> Array:
    """(inputs,): `usual`, or the nearest control that changes y in one step by 1e-4 to 0.1 of its size. Collective."""
    inputs = slice(1 + model.parameters, None)
    size = model.norms((y - model.scales.levels[model.layout.components])[:, None])[0]
    lumped = model.layout.whole_load(model.mass.diagonal())[:, None]
    lumped = np.where(lumped > 0, lumped, np.inf)
    pushes = model.layout.part(model.grid.dt * model.whole.sources[: model.whole.dofs, inputs] / lumped)
    effects = model.norms(model.stokes[: model.dofs, inputs] + pushes)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(size * effects > 0, np.clip(usual, 1e-4 * size / effects, 0.1 * size / effects), usual)


def _pulse(u: Array) -> Law:
    return lambda k, _: u * (k == 0)
