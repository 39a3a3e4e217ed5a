"""The rig on the refined plant and under each mismatch, and how much of each it bears."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from spod_fenicsx.analysis.refinement import describe_refinement, refined_case
from spod_fenicsx.analysis.verdict import Runs, baseline, costs_of, figures, measure_for
from spod_fenicsx.case import Case
from spod_fenicsx.feedback import Controller
from spod_fenicsx.loop.hardware import AS_STATED, Hardware, most_of
from spod_fenicsx.loop.long_run import LongRun, long_run
from spod_fenicsx.loop.stepping import alone
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.study.judging.ground import Ground, digest, kept
from spod_fenicsx.study.workspace.context import Context

_STARTS, _THOROUGH_STARTS = 3, 6
# A rig bears a mismatch while it keeps this share of its gain.
BORNE = 0.9
_BISECTIONS = 3


def challenge(context: Context, model: ReducedModel, rig: Controller) -> dict[str, Any]:
    """`plants` by name, and the `margins`. Collective."""
    case, full = context.case, context.full
    count, period = _THOROUGH_STARTS if case.evaluation.thorough else _STARTS, float(rig.info["period"])
    ground = Ground(context, model, full, count)
    changes = {name: (words, hardware) for name, words, hardware in _hardware(case, period)}
    hardware = {name: change[1] for name, change in changes.items()}
    own = ground.runs({"none": None} | dict.fromkeys(changes, rig), "The rig on other hardware", hardware)
    plants = {name: _entry(words, own[name], own["none"]) for name, (words, _) in changes.items()}
    key = ground.keys.of("verdict", digest(rig), model.provenance["key"])
    margins = kept(context, f"margins-{key}", lambda: _margins(ground, rig, own["design"][:1], own["none"][:1]))
    full.forget()
    for name, words, other in _other_cases(case, refined_case(full)):
        with context.workers.share_failure(lambda other=other: full.with_case(other)) as plant:  # type: ignore[misc]
            runs = Ground(context, model, plant, count).runs({"rig": rig, "none": None}, f"The rig on the plant {name}")
        plants[name] = _entry(words, runs["rig"], runs["none"])
    first = {name: plants[name] for name in ("design", "refined")}
    return {"plants": first | plants, "margins": margins, "starts": count, "period": period}


def _hardware(case: Case, period: float) -> Iterator[tuple[str, str, Hardware]]:
    given, most = case.mismatch, most_of(case.mismatch, period)
    yield "design", "the model that it was designed on", AS_STATED
    if given.gain:
        yield "gain-low", f"the actuator {given.gain:.0%} weaker", Hardware(gain=1 - given.gain)
        yield "gain-high", f"the actuator {given.gain:.0%} stronger", Hardware(gain=1 + given.gain)
    if given.bias:
        yield "bias", f"each sensor off by {given.bias:g} noise deviations", Hardware(bias=given.bias)
    if most.delay:
        yield "delay", f"{most.delay:.3g} more delay", Hardware(delay=most.delay)
    if most.lag:
        yield "lag", f"{most.lag:.3g} more lag", Hardware(lag=most.lag)


def _other_cases(case: Case, refined: Case) -> Iterator[tuple[str, str, Case]]:
    yield "refined", describe_refinement(case, refined), refined
    if (share := case.mismatch.viscosity) and case.viscosity is not None:
        yield "viscosity-low", f"the viscosity {share:.0%} lower", case.with_viscosity_times(1 - share)
        yield "viscosity-high", f"the viscosity {share:.0%} higher", case.with_viscosity_times(1 + share)


def _entry(description: str, rig: Runs, none: Runs) -> dict[str, Any]:
    found, without = figures(rig), figures(none)
    del found["running_cost"], found["duration"]
    uncontrolled = {f"uncontrolled_{name}": without[name] for name in ("late_cost", "early_cost")}
    return {"description": description, **found, **uncontrolled, "measure": measure_for(none)}


def _gain(rig: Runs, none: Runs) -> float:
    measure = measure_for(none)
    return float(np.mean(baseline(none, measure) - costs_of(rig, measure)))


def _margins(ground: Ground, rig: Controller, stated: Runs, none: Runs) -> dict[str, Any]:
    """The most `delay`, the range of the `gain`, and the most `bias` that were borne from the first start.

    A search ends at a quarter of a horizon, a factor of 8 and 200 deviations. There is none without a gain to keep.
    """
    if not (gain := _gain(stated, none)) > 0:
        return dict.fromkeys(("delay", "gain", "bias"))
    start, horizon = ground.starts[0], ground.plant.case.time.end
    searches: list[tuple[Callable[[float], Hardware], float, float]] = [
        (lambda time: Hardware(delay=time), min(rig.info["period"], horizon / 4), horizon / 4),
        (lambda octaves: Hardware(gain=2**-octaves), 0.75, 3),
        (lambda octaves: Hardware(gain=2**octaves), 0.75, 3),
        (lambda deviations: Hardware(bias=deviations), 12.5, 200),
    ]

    def margin(index: int) -> float:
        hardware, first, most = searches[index]

        def run(size: float) -> LongRun:
            ground.plant.forget()
            return alone(long_run(ground.plant, rig, start, hardware(size)))

        return largest(lambda size: _gain([run(size)], none) >= BORNE * gain, first, most)

    delay, low, high, bias = ground.context.workers.map(margin, range(len(searches)), "How much the rig bears")
    return {"delay": delay, "gain": [2**-low, 2**high], "bias": bias}


def largest(bears: Callable[[float], bool], first: float, most: float) -> float:
    """The largest size that was borne, by doubling from `first` up to `most`, and then by bisection."""
    low, high = 0.0, first
    while bears(high):
        if high >= most:
            return high
        low, high = high, min(2 * high, most)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if bears(middle) else (low, middle)
    return low
