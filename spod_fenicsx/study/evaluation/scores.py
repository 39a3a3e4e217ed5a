"""From the runs on the test samples to each controller's entry in results.json."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.study.closed_loop import Outcome
from spod_fenicsx.study.fitting import json_costs


def score(name: str, runs: dict[str, Sequence[Outcome]], control_weight: float) -> dict[str, Any]:
    """Means are None if a run diverged. Samples whose optimum failed are left out of comparisons with it.

    share = (J_none - J) / (J_none - J_optimal) and excess = J / J_optimal - 1, both of mean costs.
    """
    costs, none, optimal = (np.array([run.cost for run in runs[key]]) for key in (name, "uncontrolled", "optimal"))
    solved, finite, flags = np.isfinite(optimal), np.isfinite(costs), []
    if not finite.all():
        flags.append(
            f"{'failed' if name == 'optimal' else 'diverged'} on {np.sum(~finite)} of {len(costs)} test samples"
        )
    elif costs.mean() > none.mean() * (1 + 1e-6):
        flags.append("cost more than no control")
    late = [
        np.mean((run.running_cost - control_weight * np.sum(run.controls**2, axis=1))[-1 - len(run.controls) // 5 :])
        if np.isfinite(run.cost)
        else np.inf
        for run in runs[name]
    ]
    with np.errstate(all="ignore"):
        share = (none[solved].sum() - costs[solved].sum()) / (none[solved].sum() - optimal[solved].sum())
        excess = costs[solved].sum() / optimal[solved].sum() - 1
    figures = json_costs([costs.mean(), share, excess, np.mean(late)])
    return {
        "costs": json_costs(costs),
        **dict(zip(("mean_cost", "share", "excess", "final_state_cost"), figures, strict=True)),
        "flags": flags,
        "running_cost": runs[name][0].running_cost.tolist(),
        "controls": runs[name][0].controls.tolist(),
    }


def latency(controller: Controller, states: Array, dt: float, mu: Array) -> dict[str, dict[str, float]]:
    """Median and 99th percentile of the seconds for one control, along states (steps, dofs), up to half a second."""
    result = {}
    variants: dict[str, tuple[Callable[..., Array], Array]] = {
        "full_state": (controller, states),
        "reduced_state": (controller.reduced, controller.measurement(states, mu)),
    }
    for label, (call, inputs) in variants.items():
        seconds: list[float] = []
        with suppress(NumericalError):
            call(inputs[0], 0.0, mu)
            while sum(seconds) < 0.25 and len(seconds) < 2000:
                for k, state in enumerate(inputs):
                    started = time.perf_counter()
                    call(state, k * dt, mu)
                    seconds.append(time.perf_counter() - started)
        if seconds:
            result[label] = {"median": float(np.median(seconds)), "p99": float(np.quantile(seconds, 0.99))}
    return result
