"""From the runs on the test samples to each controller's entry in results.json."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.study.fitting import json_costs
from spod_fenicsx.study.outcomes import Outcome
from spod_fenicsx.synthesis.problem import late_mean

HORIZONS = 5
# A late cost counts as worse than no control's only beyond this share of the first horizon's: both may be rounding.
_NEGLIGIBLE = 1e-3
_MOST_PLOTTED = 500

type Runs = dict[str, Sequence[Outcome]]


def score(name: str, runs: Runs, long_runs: Runs, control_weight: float, outputs: Sequence[str]) -> dict[str, Any]:
    """Means are None if a run did not finish. Samples whose optimum failed are left out of comparisons with it.

    share = (J_none - J) / (J_none - J_optimal) and excess = J / J_optimal - 1, both of mean costs.
    """
    costs, none, optimal = (np.array([run.cost for run in runs[key]]) for key in (name, "uncontrolled", "optimal"))
    solved, flags = np.isfinite(optimal), _mishaps(runs[name], "on {} of {} test samples")
    if not flags and costs.mean() > none.mean() + 1e-6 * abs(none.mean()):
        flags.append("cost more than no control")
    late = [
        late_mean(run.running_cost - control_weight * np.sum(run.controls**2, axis=1)) if len(run.controls) else np.inf
        for run in runs[name]
    ]
    with np.errstate(all="ignore"):
        share = (none[solved].sum() - costs[solved].sum()) / (none[solved].sum() - optimal[solved].sum())
        excess = (costs[solved].sum() - optimal[solved].sum()) / abs(optimal[solved].sum())
    figures = json_costs([costs.mean(), share, excess, np.array(late).mean()])
    long = _long_score(name, long_runs, runs["uncontrolled"])
    return {
        "costs": json_costs(costs),
        **dict(zip(("mean_cost", "share", "excess", "final_state_cost"), figures, strict=True)),
        "trusted": [run.trusted for run in runs[name]],
        "running_cost": runs[name][0].running_cost.tolist(),
        "controls": runs[name][0].controls.tolist(),
        **long,
        **_outputs(long_runs.get(name) or runs[name], outputs),
        "flags": flags + long["flags"],
    }


def _long_score(name: str, long_runs: Runs, uncontrolled: Sequence[Outcome]) -> dict[str, Any]:
    if not (runs := long_runs.get(name)):
        return {"late_costs": [], "late_cost": None, "long_trusted": [], "long_running_cost": [], "flags": []}
    late, none = (
        np.array([late_mean(run.running_cost) if run.status == "finished" else np.inf for run in long_runs[key]])
        for key in (name, "uncontrolled")
    )
    flags = _mishaps(runs, "in {} of {} long runs")
    scale = np.abs(uncontrolled[0].running_cost).mean() if len(uncontrolled[0].running_cost) else 0.0
    if not flags and late.mean() > none.mean() + _NEGLIGIBLE * scale:
        flags.append("ended long runs worse than no control")
    return {
        "late_costs": json_costs(late),
        "late_cost": json_costs([late.mean()])[0],
        "long_trusted": [run.trusted for run in runs],
        "long_running_cost": _thinned(runs[0].running_cost).tolist(),
        "flags": flags,
    }


def _outputs(runs: Sequence[Outcome], names: Sequence[str]) -> dict[str, Any]:
    """Each output's mean over the last fifth of the runs, and its course in the first."""
    if any(run.status != "finished" for run in runs):
        return {"outputs": dict.fromkeys(names), "output_series": {name: [] for name in names}}
    means, series = np.mean([late_mean(run.outputs) for run in runs], axis=0), _thinned(runs[0].outputs).T
    return {
        "outputs": dict(zip(names, means.tolist(), strict=True)),
        "output_series": dict(zip(names, series.tolist(), strict=True)),
    }


def _thinned(values: Array) -> Array:
    return values[:: max(1, len(values) // _MOST_PLOTTED)]


def _mishaps(runs: Sequence[Outcome], where: str) -> list[str]:
    counts = {status: sum(run.status == status for run in runs) for status in ("diverged", "failed")}
    words = {"diverged": "diverged", "failed": "met a solver's failure"}
    return [f"{words[status]} {where.format(count, len(runs))}" for status, count in counts.items() if count]


def latency(controller: Controller, states: Array, dt: float, mu: Array) -> dict[str, dict[str, float]]:
    """Median and 99th percentile of the seconds for one control, along states (steps, dofs), in whole runs."""
    result, reduced = {}, controller.measurement(states, mu)
    for label, inputs in (("full_state", states), ("reduced_state", reduced)):
        seconds: list[float] = []
        with suppress(NumericalError):
            controller.start().step(states[0] if controller.senses == "state" else reduced[0], 0.0, mu)  # compiles
            while sum(seconds) < 0.1 and len(seconds) < 500:
                call: Callable[..., Array] = controller.policy()
                for k, state in enumerate(inputs):
                    started = time.perf_counter()
                    call(controller.measurement(state, mu) if inputs is states else state, k * dt, mu)
                    seconds.append(time.perf_counter() - started)
        if seconds:
            result[label] = {"median": float(np.median(seconds)), "p99": float(np.quantile(seconds, 0.99))}
    return result
