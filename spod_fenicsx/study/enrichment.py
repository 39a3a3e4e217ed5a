"""Close the loop on the full model, and learn from what it does.

A basis of optimal runs does not know what other controls do, and the reduced optimum exploits that. So each round
runs the reduced model's controllers on new samples. What they do joins the basis, and how well they do says whether
to go on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.sampling import at_end_of_range, draw_within_reach
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.laws.planner import Planner
from spod_fenicsx.feedback.laws.receding import EFFORTS, Receding, steady_guesses
from spod_fenicsx.loop.scenarios import Trial
from spod_fenicsx.loop.stepping import alone
from spod_fenicsx.loop.trials import Run, run_trial
from spod_fenicsx.optimal import Trajectory
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.storage import StoredArrays
from spod_fenicsx.study.samples import Sample, compute_samples, named_sample, optimal_solver, trajectory_of
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.trajectory_files import read_part, read_summary, write_run
from spod_fenicsx.synthesis.problem import late_mean

# A held-out plan may lose this share of the stake, or this multiple of what its optimum is good to.
_EXCESS, _INACCURACIES = 0.005, 2.5
# A round that leaves this share of the last one's excess was not worth its optima.
_STALLED = 0.7
# Plans that lose this share come from a model that a few more runs will not mend.
_HOPELESS = 0.5
# A long run has settled if its late running cost is within these shares of the target's, and of its own peak.
_PROMISE, _SETTLED = 0.01, 2e-3
_HORIZONS = 3
LOOPS_PER_ROUND = 2


@dataclass(frozen=True)
class Round:
    """What a round adds: the files of its closed loops, and new optima. `excess` is that of its plans, if known:
    a share of the gain if the optima have an `accuracy`, and else of their cost."""

    loops: list[Path]
    optima: list[Sample]
    settled: list[bool]
    excess: float | None
    accuracy: float | None = None

    def is_enough(self, earlier: "Round | None") -> bool:
        """Whether the long runs settle, and the plans are good or hardly better than in the `earlier` round."""
        stalled = _STALLED * earlier.excess if earlier and earlier.excess else np.inf
        allowed = max(_EXCESS, _INACCURACIES * (self.accuracy or 0))
        return all(self.settled) and (self.excess is None or not allowed < self.excess < stalled)

    @property
    def is_hopeless(self) -> bool:
        return not any(self.settled) and (self.excess or 0.0) > _HOPELESS

    def __str__(self) -> str:
        text = f"{sum(self.settled)} of {len(self.settled)} long closed loops settled"
        if self.excess is None:
            return text
        # An optimum is found only to its accuracy, so a plan can beat it by that much.
        if round(self.excess, 3 if self.accuracy else 4) <= 0:
            return f"{text}, and plans were as good as their optima"
        if self.accuracy:
            return f"{text}, and plans lost {self.excess:.1%} of the gain"
        return f"{text}, and plans cost {self.excess:.2%} more than their optima"


def run_of(stored: StoredArrays) -> Run:
    trial = Trial(stored["mu"], len(stored["controls"]))
    if "switch" in stored:
        trial = replace(trial, steps=int(stored["steps"]), switch=int(stored["switch"]), later_mu=stored["later_mu"])
    status = str(stored.get("status", "finished"))
    return Run(trial, trajectory_of(stored), status, d=stored.get("d"))  # type: ignore[arg-type]


def enrich(
    context: Context,
    model: ReducedModel,
    training: Sequence[Sample],
    number: int,
    loops: int,
    samples: int,
    failed: int,
) -> Round:
    """Round `number`: `loops` long runs of the receding horizon, and `samples` plans with their optima.

    After `failed` rounds in which no long run settled, the last of them is that much gentler.
    """
    full, steps = context.full, context.full.grid.steps
    draw = _spread_out(context, 8 * (number + 1))[8 * number :].__getitem__

    def long_run(index: int) -> tuple[Path | None, bool]:
        trial = Trial(draw(index), _HORIZONS * steps)
        if full.parameters:
            mus = [at_end_of_range(context.case, trial.mu, upper=bool(index)), draw(index + 2)]
            first, later = mus[::-1] if number % 2 else mus
            trial = Trial(first, _HORIZONS * steps, _HORIZONS * steps // 2, later)
        effort = EFFORTS[min(failed, len(EFFORTS) - 1)] if index == loops - 1 else EFFORTS[max(0, min(failed - 1, 2))]
        try:
            law = Receding.about(model, steady_guesses(model, [model.typical_controls[steps // 2]]), effort, None)
        except NumericalError:
            return None, False
        path, run = _stored_run(context, model, f"long-{number:02d}{index}", trial, law, effort)
        return path, _has_settled(law, run)

    def plan(index: int) -> tuple[Path | None, bool]:
        trial = Trial(draw(4 + index), steps)
        path, run = _stored_run(context, model, f"plan-{number:02d}{index}", trial, Planner.replanning(model), 0)
        return path, run.status == "finished"

    tasks: list[tuple[Callable[[int], tuple[Path | None, bool]], int]] = [(long_run, i) for i in range(loops)]
    tasks += [(plan, index) for index in range(samples)]
    done = context.workers.map(lambda task: task[0](task[1]), tasks, "Closed loops on new samples")
    plans = [path for path, _ in done[loops:] if path is not None]
    optima, excess = _optima_of(context, plans, training)
    paths, settled = [path for path, _ in done if path is not None], [good for _, good in done[:loops]]
    return Round(paths, optima, settled, excess, context.case.sampling.accuracy)


def _stored_run(
    context: Context, model: ReducedModel, name: str, trial: Trial, controller: Controller, setting: float
) -> tuple[Path, Run]:
    key = context.run_keys.of_run("model", trial.mu, model.provenance["key"], vars(trial), setting)
    path = context.folder.snapshots / f"{name}-{key}.npz"
    if (stored := read_part(context.full, path)) is not None:
        return path, run_of(stored)
    run = alone(run_trial(context.full, model, replace(trial, actuator="ideal"), controller))
    context.workers.display.cost(run.trajectory.cost)
    entries = {name: value for name, value in (vars(trial) | {"d": run.d}).items() if value is not None}
    write_run(context.full, path, vars(run.trajectory) | {"status": run.status} | entries)
    return path, run


def _has_settled(law: Receding, run: Run) -> bool:
    """Whether the run ends as cheaply as the reduced model promised."""
    if run.status != "finished":
        return False
    promised, running = law.goal(run.trial.legs[-1][2]).target.cost, run.trajectory.running_cost
    return bool(late_mean(running) - promised <= _PROMISE * abs(promised) + _SETTLED * (running.max() - promised))


def _spread_out(context: Context, count: int) -> list[Array]:
    """Design samples, each the one of a few whose boundary data and initial state are furthest from the earlier."""
    case, full = context.case, context.whole
    chosen: list[Array] = []

    def fields(mu: Array) -> Array:
        lifted = full.lifting[:, 1 : 1 + full.parameters] @ mu[: full.parameters]
        return (lifted + full.initial_fields(mu)) / full.scales.sizes[full.layout.components]

    some = np.full(case.parameters.count, case.parameters.scale)
    size = np.abs(fields(some) - fields(0 * some)).max() or 1.0

    def effect(mu: Array) -> Array:
        """mu itself decides where it changes no field, as a viscosity does."""
        return np.concatenate([fields(mu) / size, 1e-3 * mu / (case.parameters.scale or 1.0)])

    seen = [effect(np.zeros(case.parameters.count))]
    for index in range(count):
        # These indices are the widened ones; the design samples proper come first in the stream.
        options = [draw_within_reach(case, "design", 4 * (10**6 + 4 * index + other) + 1) for other in range(4)]
        recent = np.array(seen[-1 - index % 8 :])
        chosen.append(max(options, key=lambda mu: np.linalg.norm(recent - effect(mu), axis=1).min()))
        seen.append(effect(chosen[-1]))
    return chosen


def _optima_of(context: Context, plans: list[Path], training: Sequence[Sample]) -> tuple[list[Sample], float | None]:
    """The optimum of each plan's sample, started from that plan, and the plans' mean excess over them."""
    if not plans:
        return [], None
    solver, folder = optimal_solver(context, context.case.sampling.accuracy), context.folder.snapshots
    runs = {path.name[:8].replace("plan", "added"): context.workers.on_root(read_summary, path) for path in plans}
    samples = [named_sample(folder, name, run["mu"], solver) for name, run in runs.items()]

    def start(sample: Sample) -> Trajectory | None:
        run = runs[sample.name]
        stored = read_part(context.full, Path(run.path)) if str(run["status"]) == "finished" else None
        return None if stored is None else trajectory_of(stored)

    failures = compute_samples(context, samples, solver, "Optimal runs of the new samples", training, start)
    solved = [sample for sample in samples if sample.name not in failures]

    def loss(sample: Sample) -> float:
        stored = read_summary(sample.path)
        return float((runs[sample.name]["cost"] - stored["cost"]) / stored["stake"])

    excess = context.workers.on_root(lambda: [loss(sample) for sample in solved])
    return solved, min(1.0, float(np.mean(excess))) if excess else None
