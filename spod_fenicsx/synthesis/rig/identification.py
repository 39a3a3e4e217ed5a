"""The filter's model: the reduced model on fewer modes, corrected by runs of the full model, and its errors there.

A law that is given the state forgives a poor model. A filter does not: its loop is stable only if the model has the
plant's response from the control to the sensors, which a Galerkin model gets wrong where the flow amplifies.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.estimation.filter import Dynamics
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.synthesis.rig.bench import Recording

# In regressions a state counts with 1 / (its squared distance from rest + this share of the mean).
_NEAR = 3e-3
# The ridge holds terms along the shift mode back much harder. They conserve no energy, and could blow an estimate up.
_SHIFT = 0.03
# An adjoint eigenmode counts as this share of all that the runs do.
_RECEPTIVE = 0.1
_KEPT_MISSES = 2000
# In new runs, readings err on their own by this share of their variance.
_INDEPENDENT = 0.003
_FLOORS = (3e-3, 3e-2, 0.3, 3.0)
_MOST_ITERATIONS = 4


@dataclass(frozen=True)
class FilterModel:
    """In w = [1, mu, s, u], where s = axes' z: the dynamics, and the readings rows @ w. To the last ones, which are
    outputs, are added w' forms w and feedthrough @ (the control's jump).

    `embedding` estimates the reduced model's [1, mu, z] from [1, mu, s]. `rest` gives s at the target from [1, mu].
    """

    dynamics: Dynamics
    rows: Array
    forms: Array
    feedthrough: Array
    axes: Array
    embedding: Array
    rest: Array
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
    ) -> Self:
        """On `modes` directions: those in which the runs leave the target most, and the adjoints of what grows.

        `target` (modes + inputs, 1 + parameters) gives z and u at rest. An interpolated term is linearised there.
        """
        given, rest = 1 + model.parameters, target[: model.modes]
        x = np.vstack([np.insert(run.x, 0, 1.0, axis=1) for run in recordings])
        offsets = x[:, given:] - x[:, :given] @ rest.T
        weights = _weights(offsets)[:, None]
        spread = (offsets * weights).T @ (offsets * weights)
        receptive = receptive_directions(model)
        axes = np.linalg.eigh(spread + _RECEPTIVE * spread.trace() * receptive.T @ receptive)[1][:, ::-1][:, :modes]
        modes = axes.shape[1]
        embedding = np.eye(given + model.modes, given + modes)
        embedding[given:] = np.hstack([rest - axes @ (axes.T @ rest), axes])
        whole = np.pad(embedding, (0, model.inputs))
        whole[-model.inputs :, -model.inputs :] = np.eye(model.inputs)

        dynamics = model.dynamics.copy()
        if model.interpolation is not None:
            about = np.concatenate([np.eye(given)[0], target[:, 0]])
            value, slope = model.interpolation.linearise(about)
            dynamics[:, 0, 1:] += slope[:, 1:]
            dynamics[:, 0, 0] += value - slope[:, 1:] @ about[1:]
        dynamics = whole.T @ np.tensordot(axes.T, dynamics, 1) @ whole
        stepper = Dynamics(dynamics + dynamics.transpose(0, 2, 1), model.grid.dt, model.grid.second_order)
        rows = np.hstack([model.lifting[entries, :given], model.basis[entries], model.lifting[entries, given:]])
        read = [model.outputs.names.index(name) for name in outputs]
        forms = whole.T @ model.outputs.forms[read] @ whole if read else np.zeros((0, *dynamics.shape[1:]))
        feedthrough = model.outputs.feedthrough[read] if read else np.zeros((0, model.inputs))
        shell = cls(
            stepper,
            np.pad(rows @ whole, ((0, len(read)), (0, 0))),
            forms,
            feedthrough,
            axes,
            embedding,
            axes.T @ rest,
            [],
        )
        return replace(shell, recordings=[replace(run, x=shell.measure(run.x)) for run in recordings])

    @property
    def parameters(self) -> int:
        return self.rest.shape[1] - 1

    def measure(self, x: Array) -> Array:
        """[mu, s] of rows [mu, z]."""
        return np.hstack([x[:, : self.parameters], x[:, self.parameters :] @ self.axes])

    def corrected(self, ridge: float = 1e-4) -> Self:
        """With the terms that best explain what the dynamics and the readings miss along the runs.

        They are linear in w, with coefficients that vary along the shift mode: a wake lacks other modes than the
        flow at rest does.
        """
        given, modes = 1 + self.parameters, len(self.rest)
        w, defects, misses = self._defects()
        # On the distance from rest, so that the ridge treats all directions alike.
        states, centring = slice(given, given + modes), np.eye(w.shape[1])
        centring[states, :given] = -self.rest
        # A disturbance moves the state after a step along with the defect, and a fit would take that for growth.
        # So the predicted state, which it has not moved, sets the weights and serves as the instrument.
        predicted = w.copy()
        predicted[:, states] -= self._step_errors(defects)
        offsets = predicted @ centring[states].T
        weights = _weights(offsets)
        shift = _SHIFT * _shift_mode(offsets, weights) @ centring[states]
        design = w @ centring.T * weights[:, None]
        scale = np.sqrt(np.mean(design**2, axis=0))
        scale[states] = np.sqrt(np.mean(scale[states] ** 2))
        scale[scale == 0] = 1.0
        design /= scale

        def fit(regressors: Array, values: Array, instruments: Array | None = None) -> Array:
            """(values, 1 or 2, len(w)): the coefficients of w, and of w times the shift mode."""
            tests = regressors if instruments is None else instruments
            gram = tests.T @ regressors + ridge * len(w) * np.eye(regressors.shape[1])
            found = np.linalg.solve(gram, tests.T * weights @ values).T
            return found.reshape(len(found), regressors.shape[1] // len(scale), len(scale)) / scale @ centring

        def varying(points: Array) -> Array:
            linear = points @ centring.T * weights[:, None] / scale
            return np.hstack([linear, linear * (points @ shift)[:, None]])

        observed, plain = varying(w), len(self.rows) - len(self.forms)
        closure, outputs = fit(observed, defects, varying(predicted)), fit(observed, misses[:, plain:])
        half = np.einsum("tj,itk->ijk", [np.eye(len(shift))[0], shift], closure)
        # Single precision halves the largest table of the C code, whose speed is that of reading it.
        hessians = (self.dynamics.hessians + half + half.transpose(0, 2, 1)).astype(np.float32).astype(float)
        return replace(
            self,
            dynamics=replace(self.dynamics, hessians=hessians),
            rows=self.rows + np.vstack([fit(design, misses[:, :plain])[:, 0], outputs[:, 0]]),
            forms=self.forms + shift[:, None] * outputs[:, 1:],
        )

    def converged(self) -> Self:
        """With the fewest Newton iterations that leave less of a step's error than the model itself does.

        The filter knows the model's errors alone. If long steps add larger ones, it is sure of a wrong estimate.
        """
        steps, split = [], self.parameters
        for run in self.recordings:
            changes, calm = np.diff(run.x, axis=0, prepend=run.x[:1]), run.calm(split)
            # The first steps change fastest. BDF2 begins with one of another scheme.
            chosen = [k for k in range(self.dynamics.second_order, len(run.u)) if calm[k] and (k < 4 or k % 16 == 0)]
            steps += [(run.x[k], changes[k, split:], run.u[k], changes[k + 1, split:]) for k in chosen]
        true = np.array([step[3] for step in steps])

        def predicted(iterations: int) -> Array:
            dynamics = replace(self.dynamics, iterations=iterations)
            return np.array([dynamics.next_change(*step[:3]) for step in steps])

        exact = predicted(_MOST_ITERATIONS + 1)
        allowed = np.linalg.norm(exact - true)
        enough = (count for count in range(1, _MOST_ITERATIONS) if np.linalg.norm(predicted(count) - exact) <= allowed)
        return replace(self, dynamics=replace(self.dynamics, iterations=next(enough, _MOST_ITERATIONS)))

    def errors(self) -> "ModelErrors":
        split, modes = self.parameters, len(self.rest)
        w, defects, misses = self._defects()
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
        """[mu, s] at the target of mu = 0."""
        return np.concatenate([np.zeros(self.parameters), self.rest[:, 0]])

    def _step_errors(self, defects: Array) -> Array:
        """The defect of a step reaches the state through the step's resolvent; that at rest stands for all."""
        dynamics, inputs = self.dynamics, self.feedthrough.shape[1]
        resolvent = dynamics.step(self.at_rest, np.zeros(len(self.rest)), np.zeros(inputs))[1]
        return dynamics.theta * dynamics.dt * defects @ resolvent.T

    def _defects(self) -> tuple[Array, Array, Array]:
        """w after each step of the runs, what the scheme's equation misses there, and what the readings do."""
        dynamics, split = self.dynamics, self.parameters
        points, slopes, readings, jumps = [], [], [], []
        for run in self.recordings:
            changes, calm = np.diff(run.x, axis=0), run.calm(split)[1:]
            points.append(np.column_stack([np.ones(len(run.u)), run.x[1:], run.u])[1:][calm])
            slopes.append((changes[1:] - (1 - dynamics.theta) * changes[:-1])[calm, split:])
            readings.append(run.readings[2:][calm])
            jumps.append(np.diff(run.u, axis=0)[calm])
        w = np.vstack(points)
        if not len(w):
            raise NumericalError("The runs are too short to learn a filter from. Raise time.steps.")
        defects = np.vstack(slopes) / (dynamics.theta * dynamics.dt) - dynamics.rates(w)
        misses = np.vstack(readings) - w @ self.rows.T
        outputs = slice(len(self.rows) - len(self.forms), None)
        misses[:, outputs] -= np.einsum("ipj,pj->pi", w @ self.forms, w) + np.vstack(jumps) @ self.feedthrough.T
        return w, defects, misses

    def sensing(self, places: Sequence[int]) -> tuple[Array, Array]:
        """The readings at these places as `Filter` has them: their second derivatives in w, and their feedthrough."""
        plain = len(self.rows) - len(self.forms)
        forms, feedthrough = (
            np.zeros((len(places), *self.forms.shape[1:])),
            np.zeros((len(places), self.feedthrough.shape[1])),
        )
        for index, place in enumerate(places):
            if place >= plain:
                forms[index], feedthrough[index] = self.forms[place - plain], self.feedthrough[place - plain]
            forms[index, 0] += self.rows[place]
        return forms + forms.transpose(0, 2, 1), feedthrough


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
    states, rotation = slice(1 + model.parameters, -model.inputs), np.eye(len(model.cost))
    rotation[states, states] = plain.axes
    closure = np.tensordot(plain.axes, plain.corrected().dynamics.hessians - plain.dynamics.hessians, 1) / 2
    return replace(model, dynamics=model.dynamics + rotation @ closure @ rotation.T)


def receptive_directions(model: ReducedModel) -> Array:
    """(count, modes): the adjoints of the full model's growing modes, as far as a study has found them."""
    return np.array(model.provenance.get("receptive") or np.zeros((0, model.modes)))[:, : model.modes]


def _shift_mode(offsets: Array, weights: Array) -> Array:
    """The linear function of the offsets from rest that best follows their squared norm, of a size near one."""
    squares, weighted = np.sum(offsets**2, axis=1), offsets * weights[:, None]
    gram = weighted.T @ weighted
    gram += (0.01 * gram.diagonal().mean() or 1.0) * np.eye(len(gram))
    return np.linalg.solve(gram, weighted.T @ (squares * weights)) / (np.sqrt(np.mean(squares**2)) or 1.0)


def _weights(offsets: Array) -> Array:
    squares = np.sum(offsets**2, axis=1)
    return (squares / (squares.mean() or 1.0) + _NEAR) ** -0.5
