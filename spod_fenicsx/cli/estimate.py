"""A rough forecast of a study's time and memory, from a few real time steps."""

import resource
import sys
import time
from dataclasses import astuple
from typing import Any

import numpy as np

from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.fem.system import small_controls
from spod_fenicsx.optimal import Trajectory, simulate
from spod_fenicsx.optimal.sweeps import adjoint_sweep
from spod_fenicsx.study.workspace.timetable import work_of

_STEPS, _ACCURACY = 4, 1e-5
# For an easy and for a hard case: the sweeps, forward and back, of an optimum, and the steps that factors last.
_SWEEPS = (5, 30)
_STEPS_PER_FACTORISATION = (200, 20)


def estimate_study(full: FullModel) -> dict[str, Any]:
    """The CPU `seconds` of a whole study, low and high, and the `bytes` of one rank; or why there is none."""
    try:
        step, adjoint, factorisation = _measure(full)
    except NumericalError as error:
        return {"failure": str(error)}
    case = full.case
    seconds = []
    for sweeps, lasting, grown in zip(_SWEEPS, _STEPS_PER_FACTORISATION, (False, True), strict=True):
        optima, loops, reduced = np.sum([astuple(work) for work in work_of(case, grown=grown).values()], axis=0)
        forward = step + factorisation / lasting
        seconds.append(float(case.time.steps * (optima * sweeps * (forward + adjoint) + loops * forward) + reduced))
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
        f"a rough guess from {_STEPS} time steps of {estimate['step_seconds']:.2g} s, and the usual work of a design",
    ]


def _duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 5400 else (60, "min") if seconds >= 90 else (1, "s")
    return f"{float(f'{seconds / size:.2g}'):,g} {unit}"
