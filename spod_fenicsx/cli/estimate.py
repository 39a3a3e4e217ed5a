"""A rough forecast of a study's time and memory, from a few real time steps."""

import resource
import sys
import time
from typing import Any

import numpy as np

from spod_fenicsx.case import Case
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.fem.sizing import small_controls
from spod_fenicsx.optimal import Trajectory, simulate
from spod_fenicsx.optimal.sweeps import adjoint_sweep
from spod_fenicsx.study.evaluation.scores import HORIZONS

_STEPS, _ACCURACY = 4, 1e-5
# For an easy and for a hard case: the sweeps, forward and back, of an optimum, and the steps that factors last.
_SWEEPS = (5, 30)
_STEPS_PER_FACTORISATION = (200, 20)
# The horizons of a closed loop that validates a controller or enriches the basis, and the loops that test robustness.
_DESIGN_HORIZONS, _ROBUSTNESS_LOOPS = 3, 30


def estimate_study(full: FullModel) -> dict[str, Any]:
    """The CPU `seconds` of all full-order solves, low and high, and the `bytes` of one rank; or why there is none."""
    try:
        step, adjoint, factorisation = _measure(full)
    except NumericalError as error:
        return {"failure": str(error)}
    case = full.case
    seconds = []
    for sweeps, lasting, grown in zip(_SWEEPS, _STEPS_PER_FACTORISATION, (False, True), strict=True):
        optima, loops = _work(case, grown)
        forward = step + factorisation / lasting
        seconds.append(case.time.steps * (optima * sweeps * (forward + adjoint) + loops * forward))
    return {"step_seconds": step, "seconds": seconds, "bytes": _memory(full)}


def _measure(full: FullModel) -> tuple[float, float, float]:
    """The CPU time of a step, of its adjoint, and of new factors. A small control moves a flow that is at rest."""
    mu = np.full(full.case.parameters.count, 0.1 * full.case.parameters.scale)
    system, data = full.at(mu), full.augmented(mu)
    start = full.stokes[: full.dofs, : len(data)] @ data + full.admissible(full.initial_fields(mu))
    control = full.bounds.clip(small_controls(full, start, 1e-3))

    def timed(steps: int) -> tuple[Trajectory, float]:
        begun = time.process_time()
        run = simulate(system, start, lambda *_: control, steps=steps, accuracy=_ACCURACY)
        return run, time.process_time() - begun

    # The first run and the first sweep also compile, and find factors.
    run = timed(_STEPS)[0]
    adjoint_sweep(system, run, accuracy=50 * _ACCURACY)
    begun = time.process_time()
    adjoint_sweep(system, run, accuracy=50 * _ACCURACY)
    adjoint = (time.process_time() - begun) / _STEPS
    step = timed(_STEPS)[1] / _STEPS
    full.forget()
    return step, adjoint, max(0.0, timed(1)[1] - step)


def _work(case: Case, grown: bool) -> tuple[int, int]:
    """The optima of a study and the horizons of its closed loops, perhaps `grown` to the limits of the case."""
    feedback, evaluation = case.feedback, case.evaluation
    samples = (case.budget.samples if grown else None) or case.sampling.count
    controllers = len(feedback.controllers) + case.sensors.exist
    loops = _DESIGN_HORIZONS * (feedback.validation_count * controllers + grown * feedback.enrich)
    loops += (evaluation.count + HORIZONS * min(evaluation.count, evaluation.long_count)) * (controllers + 1)
    loops += _ROBUSTNESS_LOOPS * evaluation.robustness
    if case.sampling.control != "optimal":
        return evaluation.count, loops + samples
    return samples + evaluation.count, loops


def _memory(full: FullModel) -> int:
    """The peak so far, the optimiser's trajectories and reduced model, and twice the snapshots."""
    case = full.case
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    states = (4 + 2 * case.sampling.count) * case.time.steps + 1000
    return int(peak + 8 * full.layout.size * states + min(1e9 * case.solver.memory, 2e5 * full.layout.size))


def describe_estimate(estimate: dict[str, Any]) -> list[str]:
    if "failure" in estimate:
        return [f"none, since a trial step failed. {estimate['failure']}"]
    low, high = map(_duration, estimate["seconds"])
    return [
        f"{low} to {high} of CPU time, which the ranks share, and up to {estimate['bytes'] / 1e9:.2g} GB a rank",
        f"a rough guess from {_STEPS} time steps of {estimate['step_seconds']:.2g} s; the controllers' design is extra",
    ]


def _duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 5400 else (60, "min") if seconds >= 90 else (1, "s")
    return f"{float(f'{seconds / size:.2g}'):,g} {unit}"
