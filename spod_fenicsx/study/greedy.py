"""Choose training samples where a cheap error indicator is largest."""

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.basis import pod
from spod_fenicsx.basis.projection import split
from spod_fenicsx.case import draw_parameters
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.optimal import Trajectory, simulate
from spod_fenicsx.study.reduction import share_of_snapshots, side_by_side
from spod_fenicsx.study.samples import SampleSolver, compute_samples, named_sample
from spod_fenicsx.study.workspace.context import Context

_ACCURACY = 1e-5


def greedy_indices(context: Context) -> list[int]:
    """Indices of the training stream, in the order of choice; a larger count only appends.

    The indicator is what the POD of the chosen candidates' uncontrolled runs misses of a candidate's own.
    It needs no optimum, so the ranks can then solve all chosen samples side by side.
    """
    case, full, world = context.case, context.whole, context.workers.world
    share = _uncontrolled_runs(context)
    energy = world.allreduce(sum(np.vdot(columns, full.mass @ columns) for _, columns in share))
    chosen, indicator = [0], 1.0
    while len(chosen) < case.sampling.candidates:
        known = side_by_side(context, [item for item in share if item[0] in chosen])
        modes = pod(known, full.mass, world, size=case.basis.size, tolerance=case.basis.tolerance, at_most=True).modes
        missed = [(split(columns, modes, full.mass)[1].sum(), i) for i, columns in share if i not in chosen]
        worst, index = max(item for part in world.allgather(missed) for item in part)
        indicator = np.sqrt(worst * case.sampling.candidates / energy)
        if len(chosen) == case.sampling.count or indicator <= (case.sampling.tolerance or -1):
            break
        chosen.append(index)
    context.workers.say("Greedy sampling chose %d samples; the largest indicator is %.1e", len(chosen), indicator)
    return chosen


def _uncontrolled_runs(context: Context) -> list[tuple[int, Array]]:
    case, full = context.case, context.full

    def solve(mu: Array, start: Trajectory | None) -> tuple[Trajectory, dict[str, float]]:
        return simulate(full.at(mu), full.initial_state(mu), accuracy=_ACCURACY), {"iterations": 0}

    solver = SampleSolver(lambda mu: context.run_keys.of_run("physics", mu, "none", _ACCURACY), solve, optimises=False)
    draws = (draw_parameters(case, "train", index) for index in range(case.sampling.candidates))
    folder = context.folder.snapshots
    candidates = [named_sample(folder, f"candidate-{i:04d}", mu, solver) for i, mu in enumerate(draws)]
    if failures := compute_samples(context, candidates, solver, "Candidates without control"):
        raise NumericalError(
            f"Greedy sampling needs runs without control, and {len(failures)} of them failed. "
            'On an unstable system use sampling.method = "sobol".'
        )
    return share_of_snapshots(context, candidates)
