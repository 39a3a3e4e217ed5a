"""The filter's model: the reduced model on fewer modes, corrected by runs of the full model, and its errors there.

A law that is given the state forgives a poor model. A filter does not: its loop is stable only if the model has the
plant's response from the control to the sensors, which a Galerkin model gets wrong where the flow amplifies.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.estimation.filter import BEFORE_BIASES, Dynamics
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.synthesis.rig.balancing import balanced_axes
from spod_fenicsx.synthesis.rig.bench import Recording
from spod_fenicsx.synthesis.rig.closure import Closure, weights_of

# An adjoint eigenmode counts as this share of all that the runs do.
_RECEPTIVE = 0.1
_KEPT_MISSES = 2000
# In new runs, readings err on their own by this share of their variance.
_INDEPENDENT = 0.003
_FLOORS = (3e-4, 3e-3, 3e-2, 0.3, 3.0)
_MOST_ITERATIONS = 4
# Ridges. A loose fit is safer far from the runs, where a law's model is run. A filter needs a close one.
LOOSE, CLOSE = 1e-4, 1e-5


@dataclass(frozen=True)
class FilterModel:
    """In w = [1, p, s, u], where s = tests' z and z moves by axes s: the dynamics and the readings.

    The parameters p are mu, then so many `disturbances`, and then `hidden` ones. The first of those is the fineness of
    the plant, which is 0 for the model's own mesh and 1 for the finer one. The next three are the actuator's
    errors, which `Filter` applies. The others are the sensors' biases.
    Reading i is the sum over j of (factors[j] . w) (rows[i, j] . w). To the last ones, which are outputs, are added
    w' forms w and feedthrough @ (the control's rate times the time step).
    `embedding` estimates the reduced `model`'s [1, mu, z] from [1, p, s]. `rest` gives s at the target from [1, p], and
    `held` gives u there.
    """

    model: ReducedModel
    dynamics: Dynamics
    factors: Array
    rows: Array
    forms: Array
    feedthrough: Array
    axes: Array
    tests: Array
    embedding: Array
    rest: Array
    held: Array
    disturbances: int
    hidden: int
    recordings: list[Recording]

    @classmethod
    def compressed(
        cls,
        model: ReducedModel,
        entries: Array,
        outputs: Sequence[str],
        target: Array,
        recordings: Sequence[Recording],
        modes: int,
        biases: int = 0,
        disturbances: int = 0,
        gradients: Array | None = None,
    ) -> Self:
        """On `modes` directions: those in which the runs leave the target most, and the adjoints of what grows.
        With the covariance of the `gradients`, the former are balanced against those instead.

        `target` (modes + inputs, 1 + parameters) gives z and u at rest. An interpolated term is linearised there.
        """
        given, rest = 1 + model.parameters, target[: model.modes]
        x = np.vstack([np.insert(run.x, 0, 1.0, axis=1) for run in recordings])
        offsets = x[:, given:] - x[:, :given] @ rest.T
        weights = weights_of(offsets)
        spread = (offsets * weights).T @ (offsets * weights)
        receptive = receptive_directions(model)
        if gradients is None:
            spread += _RECEPTIVE * spread.trace() * receptive.T @ receptive
            axes = tests = np.linalg.eigh(spread)[1][:, ::-1][:, :modes]
        else:
            axes, tests = balanced_axes(spread, gradients, modes)
        modes, added = axes.shape[1], disturbances + BEFORE_BIASES + biases
        embedding = np.eye(given + model.modes, given + modes)
        embedding[given:] = np.hstack([rest - axes @ (tests.T @ rest), axes])
        embedding = np.insert(embedding, [given] * added, 0.0, axis=1)
        whole = block_diag(embedding, np.eye(model.inputs))

        dynamics = model.dynamics.copy()
        if model.interpolation is not None:
            about = np.concatenate([np.eye(given)[0], target[:, 0]])
            value, slope = model.interpolation.linearise(about)
            dynamics[:, 0, 1:] += slope[:, 1:]
            dynamics[:, 0, 0] += value - slope[:, 1:] @ about[1:]
        dynamics = whole.T @ np.tensordot(tests.T, dynamics, 1) @ whole
        stepper = Dynamics(dynamics + dynamics.transpose(0, 2, 1), model.grid.dt, model.grid.second_order)
        rows = np.hstack([model.lifting[entries, :given], model.basis[entries], model.lifting[entries, given:]])
        read = [model.outputs.names.index(name) for name in outputs]
        forms = whole.T @ model.outputs.forms[read] @ whole if read else np.zeros((0, *dynamics.shape[1:]))
        feedthrough = model.outputs.feedthrough[read] if read else np.zeros((0, model.inputs))
        shell = cls(
            model,
            stepper,
            np.eye(1, whole.shape[1]),
            np.pad(rows @ whole, ((0, len(read)), (0, 0)))[:, None],
            forms,
            feedthrough,
            axes,
            tests,
            embedding,
            np.pad(tests.T @ rest, ((0, 0), (0, added))),
            np.pad(target[model.modes :], ((0, 0), (0, added))),
            disturbances,
            BEFORE_BIASES + biases,
            [],
        )
        return replace(shell, recordings=[replace(run, x=shell._states_of(run)) for run in recordings])

    @property
    def parameters(self) -> int:
        return self.rest.shape[1] - 1

    @property
    def target(self) -> Array:
        return np.vstack([self.rest, self.held])

    @property
    def actuation(self) -> Array:
        """Picks the actuator's errors from [p, s]."""
        return np.eye(3, len(self.at_rest), self.parameters - self.hidden + 1)

    @property
    def _given(self) -> int:
        """The length of mu."""
        return self.parameters - self.disturbances - self.hidden

    def measure(self, x: Array, fineness: float = 0.0) -> Array:
        """[p, s] of rows [mu, z], without a disturbance. z may lack its last modes."""
        added = np.zeros((len(x), self.disturbances + self.hidden))
        added[:, self.disturbances] = fineness
        return np.hstack([x[:, : self._given], added, x[:, self._given :] @ self.tests[: x.shape[1] - self._given]])

    def _states_of(self, run: Recording) -> Array:
        x = self.measure(run.x, run.finer)
        if run.d is not None:
            x[1:, self._given : self._given + self.disturbances] = run.d[:, : self.disturbances]
        return x

    def corrected(self, ridge: float, steps: int = 0) -> Self:
        """With the `Closure` that best explains what the dynamics and the readings miss in each step of the runs, and
        then what the dynamics miss over stretches of so many `steps`."""
        w, defects, misses = self.defects()
        closure, predicted = self.closure(w, defects)
        dynamics = closure.added_to(self.dynamics, closure.fit(defects, ridge, predicted))
        rows = closure.fit(misses, ridge)
        rows[:, :1] += self.rows
        fitted = replace(self, dynamics=dynamics, factors=closure.factors, rows=rows)
        calm = [(run, run.calm(self._given)) for run in self.recordings]
        stretches = [(run, k) for run, mask in calm for k in range(2, len(mask) - steps) if mask[k : k + steps].all()]
        if not (steps and stretches):
            return fitted
        return replace(fitted, dynamics=closure.shot(fitted.converged().dynamics, stretches, steps))

    def closure(self, w: Array, defects: Array) -> tuple[Closure, Array]:
        """On the points of the runs, and those points as the model predicts them.

        A disturbance moves the state after a step along with the defect, and a fit would take that for growth.
        So the predicted state, which it has not moved, serves as an instrumental variable.
        """
        predicted = w.copy()
        predicted[:, 1 + self.parameters : -len(self.held)] -= self._step_errors(defects)
        return Closure.on(w, predicted, self.rest, self.hidden), predicted

    def converged(self) -> Self:
        """With the fewest Newton iterations that leave less of a step's error than the model itself does.

        The filter knows the model's errors alone. If long steps add larger ones, it is sure of a wrong estimate.
        """
        steps, split = [], self.parameters
        for run in self.recordings:
            changes, calm = np.diff(run.x, axis=0, prepend=run.x[:1]), run.calm(self._given)
            # The first steps change fastest. BDF2 begins with one of another scheme.
            chosen = [k for k in range(self.dynamics.second_order, len(run.u)) if calm[k] and (k < 4 or k % 16 == 0)]
            # A step is made with the disturbance at its end.
            x = np.hstack([run.x[1:, :split], run.x[:-1, split:]])
            steps += [(x[k], changes[k, split:], run.u[k], changes[k + 1, split:]) for k in chosen]
        *before, true = map(np.array, zip(*steps, strict=True))

        def predicted(iterations: int) -> Array:
            return replace(self.dynamics, iterations=iterations).next_change(*before)

        exact = predicted(_MOST_ITERATIONS + 1)
        allowed = np.linalg.norm(exact - true)
        enough = (count for count in range(1, _MOST_ITERATIONS) if np.linalg.norm(predicted(count) - exact) <= allowed)
        return replace(self, dynamics=replace(self.dynamics, iterations=next(enough, _MOST_ITERATIONS)))

    def errors(self) -> "ModelErrors":
        split, modes = self.parameters, len(self.rest)
        w, defects, misses = self.defects()
        activity = np.column_stack([-self.rest, np.eye(modes)])
        squares = np.sum((w[:, : 1 + split + modes] @ activity.T) ** 2, axis=1)
        errors = self._step_errors(defects)
        scale, sizes = squares.mean() or 1.0, np.sum(errors**2, axis=1)

        def unlikelihood(floor: float) -> float:
            levels = squares / scale + floor
            return float(np.log(np.mean(sizes / levels) + 1e-300) + np.log(levels).mean())

        floor = min(_FLOORS, key=unlikelihood)
        roots = np.sqrt(squares / scale + floor)[:, None]
        covariance = (errors / roots).T @ (errors / roots) / len(errors)
        # New runs err in directions that these did not.
        process = np.pad(covariance + 0.1 * np.diag(covariance.diagonal()), (split, 0))
        scaled = (misses / roots)[:: 1 + len(misses) // _KEPT_MISSES]
        return ModelErrors(activity / np.sqrt(scale), floor, process, scaled, float(np.median(roots**2)))

    @property
    def at_rest(self) -> Array:
        """[p, s] at the target of p = 0."""
        return np.concatenate([np.zeros(self.parameters), self.rest[:, 0]])

    @property
    def slopes_at_rest(self) -> Array:
        """The derivatives of the rates in [p, s, u] there."""
        return self.dynamics.step(self.at_rest, np.zeros(len(self.rest)), self.held[:, 0])[2][:, 1:] / self.dynamics.dt

    def _step_errors(self, defects: Array) -> Array:
        """The defect of a step reaches the state through the step's resolvent; that at rest stands for all."""
        dynamics, inputs = self.dynamics, self.feedthrough.shape[1]
        resolvent = dynamics.step(self.at_rest, np.zeros(len(self.rest)), np.zeros(inputs))[1]
        return dynamics.theta * dynamics.dt * defects @ resolvent.T

    def of_steps(self, values: Sequence[Array]) -> Array:
        """Of each run's rows (steps, ...), those that a fit can use: not the first, and none near a jump of mu."""
        masks = (run.calm(self._given)[1:] for run in self.recordings)
        return np.concatenate([rows[1:][mask] for rows, mask in zip(values, masks, strict=True)])

    def defects(self) -> tuple[Array, Array, Array]:
        """w after each step of the runs, what the scheme's equation misses there, and what the readings do."""
        dynamics, runs = self.dynamics, self.recordings
        w = self.of_steps([np.column_stack([np.ones(len(run.u)), run.x[1:], run.u]) for run in runs])
        if not len(w):
            raise NumericalError("The runs are too short to learn a filter from. Raise time.steps.")
        changes = [np.diff(run.x[:, self.parameters :], axis=0) for run in runs]
        slopes = self.of_steps([change - (1 - dynamics.theta) * np.roll(change, 1, axis=0) for change in changes])
        defects = slopes / (dynamics.theta * dynamics.dt) - dynamics.rates(w)
        misses = self.of_steps([run.readings[1:] for run in runs])
        for index, factor in enumerate(self.factors):
            misses -= (w * (w @ factor)[:, None]) @ self.rows[:, index].T
        misses[:, len(self.rows) - len(self.forms) :] -= np.einsum("ipj,pj->pi", w @ self.forms, w)
        return w, defects, misses

    def sensing(self, places: Sequence[int]) -> tuple[Array, Array]:
        """The readings at these places as `Filter` has them: their second derivatives in w, and their feedthrough."""
        plain, biases = len(self.rows) - len(self.forms), self.hidden - BEFORE_BIASES
        forms = np.einsum("tj,itk->ijk", self.factors, self.rows[places])
        feedthrough = np.zeros((len(places), len(self.held)))
        for index, place in enumerate(places):
            if place >= plain:
                forms[index] += self.forms[place - plain]
                feedthrough[index] = self.feedthrough[place - plain]
        forms[:biases, 0, 1 + self.parameters - biases : 1 + self.parameters] += np.eye(biases)
        return forms + forms.transpose(0, 2, 1), feedthrough

    def slopes(self, w: Array) -> Array:
        """(readings, len(w)): the derivatives of all that could be read, without a bias."""
        slopes = (self.factors @ w) @ self.rows + (self.rows @ w) @ self.factors
        slopes[len(slopes) - len(self.forms) :] += self.forms @ w + w @ self.forms
        return slopes


@dataclass(frozen=True)
class ModelErrors:
    """The covariance `process` of one step's error in x, and what the model `misses` of each candidate's reading
    (points, candidates), both for a level of one. `activity` and `floor` give the level, as in `Filter`."""

    activity: Array
    floor: float
    process: Array
    misses: Array
    typical_level: float

    def unresolved(self, places: Sequence[int]) -> Array:
        """The covariance of these readings' errors. Pressure taps share most of theirs, so differences are sharp."""
        covariance = self.misses[:, places].T @ self.misses[:, places] / len(self.misses)
        return covariance + _INDEPENDENT * np.diag(covariance.diagonal())


def calibrated(model: ReducedModel, target: Array, recordings: Sequence[Recording]) -> ReducedModel:
    """The model with the correction that `FilterModel` finds for its rates, on all of its modes."""
    unread = [replace(run, readings=run.readings[:, :0]) for run in recordings]
    plain = FilterModel.compressed(model, np.zeros(0, dtype=int), (), target, unread, model.modes)
    rotation = block_diag(plain.embedding, np.eye(model.inputs))
    closure = np.tensordot(plain.axes, plain.corrected(LOOSE).dynamics.hessians - plain.dynamics.hessians, 1) / 2
    return replace(model, dynamics=model.dynamics + rotation @ closure @ rotation.T)


def receptive_directions(model: ReducedModel) -> Array:
    """(count, modes): the adjoints of the full model's growing modes, as far as a study has found them."""
    return np.array(model.provenance.get("receptive") or np.zeros((0, model.modes)))[:, : model.modes]
