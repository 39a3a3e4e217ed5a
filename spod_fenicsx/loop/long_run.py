"""A closed loop that runs until its mean cost stops changing, and what is kept of it."""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.estimation.setpoints import SLOWER
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.loop.closed_loop import ClosedLoop
from spod_fenicsx.loop.feedback import Feedback
from spod_fenicsx.loop.hardware import AS_STATED, Hardware
from spod_fenicsx.loop.plant import TRIAL_ACCURACY, Plant
from spod_fenicsx.loop.series import dominant_frequency, smooth_mean
from spod_fenicsx.loop.setpoints import steps_through
from spod_fenicsx.loop.stepping import Stepping

MOST_HORIZONS = 8
# A run has diverged once its running cost is this many times what training or its start had.
_DIVERGED = 1e4
# It is stationary if the means of two horizons in a row differ by less than this share of what is at stake.
_STATIONARY = 0.02
# The state is sampled at these shares of each horizon. Uneven gaps cannot fall in step with an oscillation.
_SAMPLED = np.append(np.arange(1, 16) * (5**0.5 - 1) / 2 % 1, 1.0)
_PLOTTED = 300


@dataclass(frozen=True)
class Start:
    """Whole states at `mu`: the first of a run, and the steady one without control, if there is one.

    `steady_cost` is the lowest running cost of the steady states that were found, and else infinite.
    """

    mu: Array
    y: Array
    steady: Array | None
    steady_cost: float
    typical_cost: float
    seed: int = 0  # of the disturbances

    @classmethod
    def of(cls, full: FullModel, mu: Array, y: Array, held: Array, typical_cost: float) -> "Start":
        """`held` is the control of the steady state that the design aims at. Collective."""
        system, rest, steady = full.at(mu), full.bounds.clip(0 * held), None
        cost = steady_cost(full, mu, [held] * bool((held != rest).any()))
        with suppress(NumericalError):
            state = full.steady_state(mu, rest)
            steady, cost = full.layout.whole(state), min(cost, system.running_cost(state, rest))
        return cls(mu, full.layout.whole(y), steady, cost, max(typical_cost, abs(system.running_cost(y, rest))))


def steady_cost(full: FullModel, mu: Array, controls: Sequence[Array]) -> float:
    """The lowest running cost of the steady states under these controls, and infinite if there is none."""
    costs = [np.inf]
    for u in controls:
        with suppress(NumericalError):
            costs.append(full.at(mu).running_cost(full.steady_state(mu, u), u))
    return min(costs)


@dataclass(frozen=True)
class LongRun:
    """Means of the running cost: `opening` over the first eighth of a horizon, `early` over the first horizon, and
    `late` over the late part, which is the last two horizons or, of three, the last one. Infinite if it diverged.

    Mean squares of the state, in the mass norm: `fluctuation` about its late mean, and `distance` from the steady
    state, at the start and late. `trusted` and `saturated` are shares of the whole run and of its late part.
    """

    opening: float
    early: float
    late: float
    steady_cost: float
    first_distance: float
    distance: float = np.inf
    fluctuation: float = np.inf
    stationary: bool = False
    duration: float = 0.0
    trusted: float = 0.0
    saturated: float = 0.0
    power: float = 0.0
    outputs: dict[str, float] = field(default_factory=dict)
    output_deviations: dict[str, float] = field(default_factory=dict)
    output_frequencies: dict[str, float] = field(default_factory=dict)
    curve: list[float] = field(default_factory=list)


def started(
    full: FullModel, controller: Controller | None, start: Start, hardware: Hardware, *, observed: bool
) -> ClosedLoop:
    plant = Plant(
        full,
        full.layout.part(start.y),
        start.mu,
        TRIAL_ACCURACY,
        _DIVERGED * start.typical_cost or np.inf,
        seed=start.seed,
    )
    feedback = None if controller is None else Feedback(full, controller, start.mu, hardware)
    return ClosedLoop(plant, feedback, observed=observed)


def long_run(
    full: FullModel, controller: Controller | None, start: Start, hardware: Hardware = AS_STATED, least: int = 3
) -> Stepping[LongRun]:
    """At least `least` horizons, and then more while the mean cost still changes. Collective."""
    loop, steps, part = started(full, controller, start, hardware, observed=True), full.grid.steps, full.layout.part
    steady = part(0 * start.y if start.steady is None else start.steady)
    first_distance = _mean_square(full, (part(start.y) - steady)[None])
    chunks, samples = np.diff(np.unique(np.ceil(steps * _SAMPLED)).astype(int), prepend=0), deque[list[Array]](maxlen=2)
    stationary = False
    try:
        for horizons in range(1, 1 + MOST_HORIZONS):
            samples.append([])
            for chunk in chunks:
                yield from loop.running(chunk)
                samples[-1].append(loop.plant.y)
            means = smooth_mean(loop.trajectory.running_cost.reshape(horizons, steps).T)
            if horizons >= least and (stationary := _is_stationary(means, start.steady_cost)):
                break
    except NumericalError:
        costs = loop.trajectory.running_cost
        early = float(costs[:steps].mean()) if len(costs) >= steps else np.inf
        opening = float(costs[: 1 + steps // 8].mean()) if len(costs) else start.typical_cost
        duration = len(costs) * full.grid.dt
        return LongRun(opening, early, np.inf, start.steady_cost, first_distance, duration=duration, curve=_thin(costs))

    series, count = loop.series, 1 if horizons <= 3 else 2
    late, states = slice(-count * steps, None), np.vstack([*samples][-count:])
    outputs, u = {name: values[late] for name, values in series.outputs.items()}, series.controls[late]
    reach = 0.98 * full.case.control.gain * hardware.gain
    at_bound = (u >= reach * full.bounds.upper) | (u <= reach * full.bounds.lower)
    return LongRun(
        opening=float(series.running_cost[: 1 + steps // 8].mean()),
        early=float(series.running_cost[:steps].mean()),
        late=float(smooth_mean(series.running_cost[late])),
        steady_cost=start.steady_cost,
        first_distance=first_distance,
        distance=_mean_square(full, states - steady),
        fluctuation=_mean_square(full, states - states.mean(axis=0)),
        stationary=stationary,
        duration=float(series.t[-1]),
        trusted=float(series.trusted.mean()),
        saturated=float(at_bound.any(axis=1).mean()),
        power=float(smooth_mean(series.power[late])),
        outputs={name: float(smooth_mean(values)) for name, values in outputs.items()},
        output_deviations={name: float(values.std()) for name, values in outputs.items()},
        output_frequencies={name: dominant_frequency(values, series.dt) for name, values in outputs.items()},
        curve=_thin(series.running_cost),
    )


def setpoint_errors(full: FullModel, rig: Rig, start: Start) -> dict[str, float | None]:
    """By output, as a share of its range's width: the larger mean error over half a horizon, four time constants of
    the integrator after a step to each end of that range. None if the run diverges. Collective."""
    loop, ranges, steps = started(full, rig, start, AS_STATED, observed=True), full.case.setpoint, full.grid.steps
    assert loop.feedback is not None and rig.setpoints is not None
    settling = 4 * SLOWER * rig.info["period"] / rig.setpoints.rate / full.grid.dt
    wait = round(np.clip(settling, steps, MOST_HORIZONS * steps))
    leg = wait + -(-steps // 2)
    loop.feedback.schedule = steps_through(ranges, leg * full.grid.dt, leg * full.grid.dt, rising=True)
    try:
        loop.run(3 * leg)
    except NumericalError:
        return dict.fromkeys(ranges)
    late = {name: smooth_mean(loop.series.outputs[name].reshape(3, leg)[1:, wait:].T) for name in ranges}
    return {name: float(np.abs(late[name] - ends).max() / np.ptp(ends)) for name, ends in ranges.items()}


def _is_stationary(means: Array, at_rest: float) -> bool:
    """At stake is the way down from the dearest horizon, to the steady state or to the cheapest."""
    stake = means.max() - min(means.min(), at_rest)
    return bool(abs(means[-1] - means[-2]) <= _STATIONARY * max(stake, 0.01 * abs(means[-1])))


def _mean_square(full: FullModel, states: Array) -> float:
    return float(np.mean(full.norms(states.T) ** 2))


def _thin(values: Array) -> list[float]:
    """Means over equal parts."""
    return [float(part.mean()) for part in np.array_split(values, min(_PLOTTED, len(values)) or 1) if len(part)]
