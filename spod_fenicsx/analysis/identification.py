"""A rig's linearisation, from its commands alone: nothing here knows of its filter or its law.

The rig runs on a linear plant until it rests. Copies of it then meet a tiny error in one reading each. From their
commands follows the rig's own pulse response, and from that a state-space model.
Source: the eigensystem realisation algorithm, Juang and Pappa, J. Guid. Control Dyn. 8 (1985).
"""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass
from typing import Self

import numpy as np

from spod_fenicsx.analysis.sampled_loop import closed
from spod_fenicsx.analysis.state_space import StateSpace
from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.interface import Loop

# Errors of a reading, as shares of its scale. A rig that ignores tiny ones is probed again at the size of its noise.
_PROBES, _LINEAR = (1e-5, 1e-2), 0.01
# A model whose closed loop is this near the rig's is good enough. A larger one would fit rounding errors.
_MISFIT = 1e-4
_LARGEST_ORDER = 120
# Ranges of the readings, as shares of their scales: a third of the usual noise, and far beyond any run's.
_RESTING, _LOST = 3e-3, 1e3


@dataclass
class Run:
    """A rig's `loop` on the discrete `plant`, which reads `readings` at its state x = 0 under the command `command`.

    An `eased` plant has more damping than the real one.
    """

    rig: Rig
    plant: StateSpace
    readings: Array
    command: Array
    loop: Loop
    x: Array
    eased: bool

    def step(self, error: Array | float = 0.0, push: Array | float = 0.0) -> tuple[Array, Array]:
        """The readings, with an `error`, and the command of one period. The plant gets a `push` with the command."""
        readings = self.readings + self.plant.c @ self.x + error
        command = self.loop.step(readings)
        self.x = self.plant.a @ self.x + self.plant.b @ (command + push - self.command)
        return readings, command

    def copy(self) -> Self:
        return deepcopy(self, {id(shared): shared for shared in (self.rig, self.plant, *vars(self.rig).values())})


def at_rest(runs: Iterable[Run], window: int, windows: int) -> Run:
    """The first run that comes to rest within so many windows of periods, or else the one that comes nearest."""
    least, best = np.inf, None
    for run in runs:
        motion, calmest = _calmest(run, window, windows)
        if motion < least:
            least, best = motion, calmest
        if least < _RESTING:
            break
    if best is None:
        raise NumericalError(
            "The rig does not trust its readings near this plant's steady state, so it has no linear behaviour there. "
            "Use the case that it was designed for, or spod simulate."
        )
    return best


def _calmest(run: Run, window: int, windows: int) -> tuple[float, Run]:
    """The least range of the readings within a window, as a share of their scales, and the run at its end."""
    least, best = np.inf, run
    for _ in range(run.rig.listening):
        run.step()
    with np.errstate(all="ignore"):
        for _ in range(windows):
            readings = np.array([run.step()[0] for _ in range(window)])
            motion = float(np.max(np.ptp(readings, axis=0) / run.rig.sensors.scales))
            if run.loop.trusted and motion <= least:
                least, best = motion, run.copy()
            if not motion < _LOST:
                break
    return least, best


def linearised(run: Run, periods: int) -> tuple[StateSpace, float]:
    """The rig about this run, and the relative error of that model's closed loop over so many periods."""
    fits = []
    for size in _PROBES:
        fits.append(_fitted(run, periods, size))
        if fits[-1][1] < _LINEAR:
            break
    return min(fits, key=lambda fit: fit[1])


def _fitted(run: Run, periods: int, size: float) -> tuple[StateSpace, float]:
    """A model is judged on pushes of the plant too. Without them, one that cancels a growing mode would pass."""
    scales, inputs = run.rig.sensors.scales, len(run.command)
    # From here on, readings are in units of their scales.
    plant = StateSpace(run.plant.a, run.plant.b, run.plant.c / scales[:, None], run.plant.d)
    reach = np.abs(_pulses(plant, periods // 10)).max(axis=(0, 1))
    pushes = 1 / np.where(reach > 0, reach, np.inf)
    sizes = np.concatenate([np.ones(len(scales)), pushes])
    probes = size * np.diag(np.concatenate([scales, pushes]))
    answers = np.stack([_answer(run, probe[:-inputs], probe[-inputs:], periods) for probe in probes], axis=-1) / size
    readings, commands = answers[:, : len(scales)] / scales[:, None], answers[:, len(scales) :]
    pulses = commands[:, :, :-inputs].copy()
    for k in range(1, periods):  # commands are the convolution of pulses and readings, and readings[0] is I
        pulses[k] -= np.einsum("kij,kjl->il", pulses[:k], readings[k:0:-1, :, :-inputs])
    best, least = None, np.inf
    for model in _realisations(pulses):
        with np.errstate(all="ignore"):
            predicted = np.split(_pulses(closed(plant, model), periods) * sizes, [len(scales)], axis=1)
            pairs = zip(predicted, (readings, commands), strict=True)
            errors = [np.linalg.norm(ours - seen) / (np.linalg.norm(seen) or 1.0) for ours, seen in pairs]
            misfit = float(np.nan_to_num(errors, nan=np.inf).max())
        if best is None or misfit < 0.7 * least:
            best, least = model, misfit
        if least < _MISFIT:
            break
    assert best is not None
    return StateSpace(best.a, best.b / scales, best.c, best.d / scales), least


def _answer(run: Run, error: Array, push: Array, periods: int) -> Array:
    """(periods, readings + inputs): the odd part of their answer to one pulse of `error` and `push`."""

    def record(sign: float) -> Array:
        twin = run.copy()
        return np.array(
            [np.concatenate(twin.step(sign * error * (k == 0), sign * push * (k == 0))) for k in range(periods)]
        )

    return (record(1.0) - record(-1.0)) / 2


def _realisations(pulses: Array) -> list[StateSpace]:
    """Models of rising order with about this pulse response (periods, inputs, readings)."""
    periods, inputs, readings = pulses.shape
    half = (periods - 1) // 2
    # A rig on its own may be unstable. Its late response must not hide the early one.
    early, late = (np.linalg.norm(part) for part in (pulses[:half], pulses[half : 2 * half]))
    growth = max(1.0, (late / early) ** (1 / half)) if early else 1.0
    damped = pulses / growth ** np.arange(periods)[:, None, None]
    index = 1 + np.add.outer(np.arange(half), np.arange(half))
    hankel, shifted = (damped[index + k].transpose(0, 2, 1, 3).reshape(half * inputs, -1) for k in (0, 1))
    left, values, right = np.linalg.svd(hankel, full_matrices=False)
    order = min(_LARGEST_ORDER, np.sum(values > 1e-11 * values[0]))
    left, root, right = left[:, :order], np.sqrt(values[:order]), right[:order]
    a = growth * (left.T @ shifted @ right.T) / np.outer(root, root)
    b, c = growth * root[:, None] * right[:, :readings], left[:inputs] * root
    return [StateSpace(a[:n, :n], b[:n], c[:, :n], pulses[0]) for n in range(order + 1)]


def _pulses(system: StateSpace, periods: int) -> Array:
    found, x = [system.d], system.b
    for _ in range(periods - 1):
        found.append(system.c @ x)
        x = system.a @ x
    return np.array(found)
