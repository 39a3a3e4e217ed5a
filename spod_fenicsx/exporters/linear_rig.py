"""A rig as a linear system in discrete time, about the point where it comes to rest on its own model.

There the innovations are zero, so changes of the filter's covariance have no effect to first order. What remains is
a map from the loop's memory and the readings to the next memory and the command, which is differenced.
"""

from collections import deque
from copy import copy
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.estimation.compensator import Compensator
from spod_fenicsx.feedback.estimation.filter import BEFORE_BIASES
from spod_fenicsx.feedback.estimation.predictive import Plans, Predictive
from spod_fenicsx.feedback.estimation.rig import Rig, RigLoop
from spod_fenicsx.feedback.estimation.watch import StuckSensors
from spod_fenicsx.feedback.surrogate.tensor_train import TrainLaw, affine_law

_MOST_PERIODS = 5000
# As shares of each number's usual size: the last change at rest, and the step of the differences.
_AT_REST, _STEP = 1e-9, 1e-5


def linear_rig(rig: Rig, mu: ArrayLike | None = None) -> dict[str, Array]:
    """s' = A s + B (readings - readings_steady) and command = u_steady + C s + D (readings - readings_steady).

    One step is one period of the rig. `mu` is the rig's estimate of the parameters, zero by default.
    plant_A to plant_D are the filter's model there, from the control to the readings, in continuous time.
    """
    given = rig.measurement.augmented(mu)[1:]
    loop = _smooth(rig, np.pad(given, (0, rig.hidden))).start()
    loop._estimate.x[: len(given) + rig.hidden] = np.pad(given, (0, rig.hidden))
    if isinstance(rig.inner, Compensator) and rig.regulation:
        loop._estimate.u = rig.timing.gain * rig.inner.held
        loop._estimate.x[len(given) + rig.hidden :] = rig.regulation.target[: -rig.bounds.inputs, 0]
        return _compensator(rig.inner) | _plant(loop)
    loop._stuck = StuckSensors(np.full(rig.sensors.count, np.inf))  # the differences repeat their readings
    readings, u = _settle(loop)
    memory, covariance = _memory(loop), loop._estimate.covariance.copy()
    sizes, plant = _sizes(loop), _plant(loop)

    def period(point: Array) -> Array:
        _set_memory(loop, point[: len(memory)], covariance)
        command = loop.step(point[len(memory) :])
        return np.concatenate([_memory(loop), command])

    rest, steps = np.concatenate([memory, readings]), _STEP * np.concatenate([sizes, rig.sensors.scales])
    middle = period(rest)
    ahead, behind = (np.array([period(rest + sign * row) - middle for row in np.diag(steps)]).T for sign in (1, -1))
    if np.abs(ahead + behind)[-len(u) :].max() > 0.01 * np.abs(ahead - behind)[-len(u) :].max():
        raise NumericalError("The rig rests at a bound of its control, where it has no derivative. Widen the bounds.")
    jacobian = (ahead - behind) / (2 * steps)
    used = _felt(jacobian[: len(memory), : len(memory)], jacobian[len(memory) :, : len(memory)])
    A, B, C, D = (
        rows[:, columns]
        for rows in (jacobian[used], jacobian[len(memory) :])
        for columns in (used, slice(len(memory), None))
    )
    return {"A": A, "B": B, "C": C, "D": D, "readings_steady": readings, "u_steady": u} | plant


def _compensator(law: Compensator) -> dict[str, Array]:
    """Its state before a period's readings are added is the s of `linear_rig`."""
    if not (law.by_readings.any() and law.to_command.any()):
        raise NumericalError("The rig's law is an open loop, so it has no response to its readings. Export it as C.")
    A = law.by_state + law.by_command @ law.to_command
    blocks = {"A": A, "B": A @ law.by_readings, "C": law.to_command, "D": law.to_command @ law.by_readings}
    return blocks | {"readings_steady": law.levels, "u_steady": law.held}


def _plant(loop: RigLoop) -> dict[str, Array]:
    estimator, estimate = loop._rig.estimator, loop._estimate
    w, inputs = np.concatenate([[1.0], estimate.x, estimate.u]), len(estimate.u)
    rates, readings = estimator.dynamics.jacobian(w) / estimator.dynamics.dt, estimator.sensing @ w
    parts = slice(-len(rates) - inputs, -inputs), slice(-inputs, None)
    blocks = (rows[:, part] for rows in (rates, readings) for part in parts)
    return {f"plant_{name}": block for name, block in zip("ABCD", blocks, strict=True)}


def _felt(A: Array, C: Array) -> Array:
    """The entries of the memory that can ever reach the command. Without a lag, for one, the actuator's cannot."""
    felt = C.any(axis=0)
    for _ in A:
        felt = felt | A[felt].any(axis=0)
    return np.flatnonzero(felt)


def _smooth(rig: Rig, mu: Array) -> Rig:
    """Without what small deviations never meet: the start, the loss of trust and the rate limit. The fineness and the
    hardware's errors, which change over many horizons, are held."""
    twin, moves = copy(rig), np.ones(len(rig.estimator.mean))
    moves[len(mu) - min(rig.hidden, BEFORE_BIASES + rig.sensors.count) : len(mu)] = 0
    held = {name: moves * getattr(rig.estimator, name) * moves[:, None] for name in ("covariance", "wander")}
    twin.estimator = replace(rig.estimator.with_actuator_as_stated(), **held)
    twin.envelope, twin.listening, twin.most_strain = None, 0, np.inf
    twin.timing = replace(rig.timing, slew=np.full(rig.bounds.inputs, np.inf))
    if isinstance(rig.inner, Predictive):
        twin.inner = _first_gain(rig, rig.inner, mu)
    return twin


def _first_gain(rig: Rig, law: Predictive, mu: Array) -> TrainLaw:
    """Near its target, a plan that is renewed in each step is the linear feedback of its first step."""
    modes, plans = len(law.terminal), Plans(replace(law, spread=0), rig.estimator.dynamics, rig.limits)
    target = law.target @ np.append(1.0, mu)
    if plans(np.concatenate([mu, target[:modes]]), np.zeros(modes)) is None:
        raise NumericalError("The rig's law has no plan at its target, so it has no linearisation there.")
    gain = plans._gains[0]
    return affine_law(np.column_stack([law.target[modes:] - gain @ law.target[:modes], gain]))


def _settle(loop: RigLoop) -> tuple[Array, Array]:
    """Give the loop the readings that it expects until it rests. Returns those, and its command."""
    estimator, sizes = loop._rig.estimator, _sizes(loop)
    for _ in range(_MOST_PERIODS):
        estimate, memory, variances = loop._estimate, _memory(loop), loop._estimate.covariance.diagonal().copy()
        w = np.concatenate([[1.0], estimate.x, estimate.u])
        readings = estimator.sensing @ w @ w / 2 + estimator.feedthrough @ estimate.jump
        u = loop.step(readings)
        rests = (np.abs(_memory(loop) - memory) <= _AT_REST * sizes).all()
        if rests and np.allclose(loop._estimate.covariance.diagonal(), variances, rtol=1e-6, atol=0):
            break
    if not rests:
        raise NumericalError("On its own model the rig comes to no steady state, so it has no linearisation.")
    return readings, u


def _sizes(loop: RigLoop) -> Array:
    """For each entry of the memory. That of a control is what moves the state by its own size in one step."""
    estimator, estimate = loop._rig.estimator, loop._estimate
    x, modes, inputs = np.sqrt(estimator.covariance.diagonal()), len(estimate.change), len(estimate.u)
    x = np.where(x > 0, x, x.max())
    by_control = estimator.dynamics.jacobian(np.concatenate([[1.0], estimator.mean, estimate.u]))
    effect = np.abs(by_control[:, -inputs:] / x[-modes:, None]).max(axis=0)
    u = 1 / np.where(effect > 0, effect, 1.0)
    return np.concatenate([x, x[-modes:], np.tile(u, 3 + len(loop._actuator.pending))])


def _memory(loop: RigLoop) -> Array:
    estimate, actuator = loop._estimate, loop._actuator
    return np.concatenate([estimate.x, estimate.change, estimate.u, estimate.jump, actuator.level, *actuator.pending])


def _set_memory(loop: RigLoop, memory: Array, covariance: Array) -> None:
    estimate, actuator = loop._estimate, loop._actuator
    estimate.x, estimate.change, controls = np.split(memory.copy(), np.cumsum([len(estimate.x), len(estimate.change)]))
    estimate.u, estimate.jump, actuator.level, *pending = controls.reshape(-1, len(estimate.u))
    estimate.covariance, estimate.strain, actuator.pending = covariance.copy(), 0.0, deque(pending)
