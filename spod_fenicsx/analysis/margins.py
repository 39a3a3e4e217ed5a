"""A rig on the linearised full model: the closed loop's eigenvalues, and its margins of gain and delay."""

import logging
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spod_fenicsx.analysis.identification import Run, at_rest, linearised
from spod_fenicsx.analysis.linear_model import LinearModel
from spod_fenicsx.analysis.sampled_loop import SampledLoop, sampled
from spod_fenicsx.analysis.state_space import StateSpace
from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.timing import Timing
from spod_fenicsx.fem.linearisation import pencil_at
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.loop.feedback import reads_jumps
from spod_fenicsx.loop.hardware import timing_of
from spod_fenicsx.loop.wiring import require_fit, state_reader

logger = logging.getLogger(__name__)

LARGEST_GAIN = 100.0
_LISTED = 10
# A mode is unstable if it grows by more than this share over the case's horizon.
_GROWTH = 0.01
# The rig gets so many horizons to come to rest, and is probed for two, within these numbers of periods.
_HORIZONS, _FEWEST_PERIODS, _MOST_PERIODS = 8, 100, 400
# The plant is linearised again if the rig's resting control changes its leading modes by more than this share.
_MOVED, _MOVES = 2e-3, 4
# The share of the rig's response that its linear model may miss without a warning, and at all.
_MISFIT, _MOST_MISFIT = 0.1, 0.5


@dataclass(frozen=True)
class Margins:
    """The loop is stable with its gain times any factor in `gain` (low, high), or with a further `delay`.

    An infinite value means that no limit was met, up to LARGEST_GAIN or a delay of one horizon. An unstable loop has
    None for both. `control` is the control at rest, and `misfit` the share of the rig's response that is not linear.
    """

    eigenvalues: Array
    gain: tuple[float, float] | None
    delay: float | None
    control: Array
    misfit: float

    def entries(self) -> dict[str, Any]:
        """JSON has no infinity, so a limit that was not met is null."""

        def limit(value: float) -> float | None:
            return float(value) if value < np.inf else None

        listed = self.eigenvalues[: max(_LISTED, np.sum(self.eigenvalues.real > 0))]
        return {
            "eigenvalues": [[value.real, value.imag] for value in listed.tolist()],
            "stable": self.gain is not None,
            "margins": {"gain": list(map(limit, self.gain or (1.0, 1.0))), "delay": limit(self.delay or 0.0)},
            "control_at_rest": self.control.tolist(),
            "misfit": self.misfit,
        }


def in_words(entries: Mapping[str, Any]) -> Iterator[str]:
    """The lines that describe `Margins.entries`."""
    (low, high), delay = entries["margins"]["gain"], entries["margins"]["delay"]
    rate, frequency = entries["eigenvalues"][0]
    leading = f"its leading mode has the growth rate {rate:.4g} and the angular frequency {abs(frequency):.4g}"
    yield f"The loop is {'stable' if entries['stable'] else 'unstable, so it has no margins'}: {leading}."
    if entries["stable"]:
        highest = f"at least {LARGEST_GAIN:g}" if high is None else f"{high:.3g}"
        yield f"It stays stable with its gain times {low:.3g} to {highest},"
        yield f"or with a further delay of {'at least time.end' if delay is None else f'up to {delay:.3g}'}."


def require_rig(full: FullModel, controller: Controller, mu: Array) -> Rig:
    if not isinstance(controller, Rig):
        raise InputError("Margins need a controller that reads sensors and has no clock. Give a study's rig.npz.")
    require_fit(full, controller, mu)
    timing_of(full, period=controller.info.get("period"))
    return controller


def margins(linear: LinearModel, rig: Rig) -> Margins:
    """With the actuator and the time step of the model's case. Collective."""
    full, grid, rig = linear.full, linear.full.grid, copy(rig)
    # At rest the actuator's errors cannot be seen. Their estimates would drift, and pass for a mode that grows.
    rig.estimator = rig.estimator.with_actuator_as_stated()
    timing, jumps = timing_of(full, period=rig.info.get("period")), reads_jumps(rig, grid.dt)
    read, outputs = state_reader(full, rig), [full.output_names.index(name) for name in rig.sensors.outputs]
    horizon = max(1, grid.steps // timing.hold)
    periods = int(np.clip(2 * horizon, _FEWEST_PERIODS, _MOST_PERIODS))
    for remaining in reversed(range(_MOVES)):
        linear.fit(*linear.usual_range())
        plant = _compact(linear, linear.reading(read, outputs), rig.sensors.scales)
        values = full.at(linear.mu).outputs(linear.state, linear.u, linear.u)
        readings = np.concatenate([read(linear.state), values[outputs]])
        run = at_rest(_runs(linear, rig, plant, readings, timing), max(4, horizon // 4), 4 * _HORIZONS)
        control = rig.timing.gain * run.copy().step()[1]
        if not (remaining and _moves_the_modes(linear, control)):
            break
        linear = LinearModel(full, linear.mu, control)
    controller, misfit = linearised(run, periods)
    if not misfit <= _MOST_MISFIT:
        raise NumericalError(
            "No linear model matches this rig near the steady state, so it has no margins: it does not come to rest "
            "there, or works at its bounds. Try other values of control.gain and control.delay with spod simulate."
        )
    if misfit > _MISFIT and full.comm.rank == 0:
        logger.warning(
            "A linear model misses %.0f%% of this rig's response: it does not rest, or meets a bound. "
            "Take its eigenvalues and margins as rough, and confirm them with spod simulate.",
            100 * misfit,
        )
    loop, duration = SampledLoop(plant, controller, grid, timing, jumps), grid.dt * grid.steps

    def stable(gain: float = 1.0, delay: float = 0.0) -> bool:
        return bool(loop.eigenvalues(gain, delay).real.max(initial=-np.inf) * duration <= _GROWTH)

    if not stable():
        return Margins(loop.eigenvalues(), None, None, control, misfit)
    if run.eased and full.comm.rank == 0:
        logger.warning(
            "Started at the steady state, this rig did not come to rest on the linear plant until that was damped. "
            "So its margins hold only for very small motions. Confirm them with spod simulate."
        )
    factors = np.geomspace(1, LARGEST_GAIN, 34)
    low, high = _limit(stable, np.append(1 / factors, 0.0)), _limit(stable, factors)
    count = int(np.log(grid.steps * 4) / np.log(1.15)) + 2
    delay = _limit(lambda added: stable(delay=added), np.append(0.0, np.geomspace(grid.dt / 4, duration, count)))
    return Margins(loop.eigenvalues(), (low if low < np.inf else 0.0, high), delay, control, misfit)


def _runs(linear: LinearModel, rig: Rig, plant: StateSpace, readings: Array, timing: Timing) -> Iterator[Run]:
    """On ever easier plants. Any that lets the rig rest near the steady state shows its linearisation there.

    So an unstable loop can be analysed too. The first has the actuator that the rig expects, and the others damping.
    """
    grid, own, steps = linear.full.grid, rig.timing, timing.hold / rig.timing.hold
    expected = replace(timing, delay=own.delay * steps, lag=own.lag * steps, gain=own.gain)
    growth = max(linear.spectrum.values[0].real, 1 / (grid.dt * grid.steps))
    for damping in (0.0, 0.5, 1.2, 3.0):
        damped = replace(plant, a=plant.a - damping * growth * np.eye(len(plant.a)))
        discrete = sampled(damped, grid, expected, reads_jumps(rig, grid.dt))
        yield Run(rig, discrete, readings, linear.u / own.gain, rig.start(), np.zeros(len(discrete.a)), damping > 0)


def _compact(linear: LinearModel, system: StateSpace, scales: Array) -> StateSpace:
    """The verified modes as they are, and as little of the rest as the readings need.

    A projection may have growing modes that the full model has not. As the response is right, they add nothing to it.
    """
    known = linear.spectrum.values
    near = 1e-4 * np.abs(known).max(initial=0.0) + 1e-12 * linear.pencil.fastest_rate
    modal, rest = system.split(lambda value: bool(np.abs(np.append(known, known.conj()) - value).min() <= near))
    neutral, rest = rest.split(lambda value: abs(value.real) <= 1e-3 * near)
    return modal + neutral + rest.split(lambda value: value.real < 0)[0].balanced(scales)


def _moves_the_modes(linear: LinearModel, u: Array) -> bool:
    full, leading = linear.full, linear.basis[: len(linear.spectrum.values)]
    before = linear.pencil.projected(leading)
    try:
        after = pencil_at(full, linear.mu, full.steady_state(linear.mu, u)).projected(leading)
    except NumericalError:  # a plant that integrates its input rests only under the control that it has
        return False
    return bool(np.linalg.norm(after - before) > _MOVED * np.linalg.norm(before))


def _limit(stable: Callable[[float], bool], values: Array) -> float:
    """Where stability is first lost along the values, of which the first is stable. Infinite if it never is."""
    lost = next((index for index in range(1, len(values)) if not stable(values[index])), None)
    if lost is None:
        return np.inf
    good, bad = values[lost - 1], values[lost]
    for _ in range(7):
        good, bad = (middle, bad) if stable(middle := (good + bad) / 2) else (good, middle)
    return float((good + bad) / 2)
