"""A tensor train by regression on the states that its teacher's closed loops visit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.feedback.laws.receding import Receding
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, affine_law
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.facts import is_unstable
from spod_fenicsx.synthesis.problem import DesignProblem, ReducedStart, closed_loop, long_run_score
from spod_fenicsx.synthesis.selection import best_of, ranking
from spod_fenicsx.synthesis.train.controller import as_controller, measured_part, saturated
from spod_fenicsx.synthesis.train.loops import Loops, Task, closed_loops
from spod_fenicsx.synthesis.train.refinement import RUNS, Refinement
from spod_fenicsx.synthesis.train.scheduling import SHAPES, scheduled_gains
from spod_fenicsx.synthesis.train.training_data import Demonstration, demonstrate

_HELD_OUT_EVERY = 6
# Long runs of the reduced model that screen the rounds of a refinement: how many, how long, and their first start.
_SCREENED, _SCREENED_HORIZONS, _FIRST_SCREENED = 32, 3, 10**5
# A train is behind if it loses the first share of what is at stake, and has failed at the second of the whole cost.
_BEHIND, _LOST = 0.03, 0.5
_FEWEST_ROUNDS, _MOST_ROUNDS, _SMALLEST_FALL = 2, 4, 1e-3


def by_regression(teacher: Controller, problem: DesignProblem) -> tuple[TensorTrain, list[Demonstration]]:
    """The train, and the teacher's runs that it has not learnt from.

    While it is behind on those, it is refined if it has no clock, or gets more data.
    """
    model, settings, lasting = problem.model, problem.settings.tt, isinstance(teacher, Receding)
    scenarios = problem.scenarios(range(settings.samples), lasting=lasting)
    shown, asked = _demonstrations(teacher, problem, scenarios, 0), len(scenarios)
    if len(shown) < _HELD_OUT_EVERY:
        raise NumericalError(
            f"The teacher holds only {len(shown)} of {asked} design states, too few to learn from. "
            "Lower feedback.reach, or choose another feedback.tt.teacher."
        )
    held_out = shown[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY]
    training = [item for index, item in enumerate(shown, 1) if index % _HELD_OUT_EVERY]
    shapes = sorted({(min(count, model.modes), ridge) for count, ridge in SHAPES if count or teacher.uses_time})
    fits = _ranked_fits(teacher, problem, training, held_out, shapes)
    if isinstance(teacher, Receding) and np.mean(fits[0].regrets) > _BEHIND:
        fits, asked = _refined(teacher, problem, fits[0], training, held_out, asked)
    while not lasting and np.mean(fits[0].regrets) > _BEHIND and (more := min(asked, problem.most_runs - asked)) > 0:
        training += _demonstrations(
            teacher, problem, problem.scenarios(range(asked, asked + more), lasting=False), asked
        )
        earlier, asked = fits[0], asked + more
        fits = _ranked_fits(teacher, problem, training, held_out, [fit.shape for fit in fits[:2]], fits)
        if np.mean(fits[0].regrets) > 0.8 * np.mean(earlier.regrets):
            break  # more of the same data will not help
    fits = [fit for fit in fits if not _has_failed(fit.regrets, held_out)]
    if not fits:
        raise NumericalError(
            "The fitted tensor train diverges, or is far behind its teacher, on held-out states. "
            "Lower feedback.reach, or raise feedback.tt.samples."
        )
    best = _best_in_long_runs(teacher, problem, fits, training, held_out) if lasting else fits[0]
    x, u = (np.vstack([getattr(item, name)[: item.steps] for item in held_out]) for name in ("x", "u"))
    best.train.info |= {
        "method": "regression",
        "held_out_error": float(np.linalg.norm(model.bounds.clip(best.train.train(x)) - u) / (np.linalg.norm(u) or 1)),
        "held_out_regret": float(min(np.median(best.regrets), 1e300)),
        "held_out_diverged": int(np.sum(~np.isfinite(best.regrets))),
        "scenarios": asked,
        "scenarios_covered": len(training) + len(held_out),
    }
    return best.train, held_out


@dataclass(frozen=True)
class _Fit:
    shape: tuple[int, float]
    train: TensorTrain
    regrets: list[float]


def _has_failed(regrets: Sequence[float], held_out: Sequence[Demonstration]) -> bool:
    shares = np.array([item.stake / (abs(item.cost) or 1.0) or 1.0 for item in held_out])
    return bool(np.mean(shares * regrets > _LOST) > 0.25)


def _best_in_long_runs(
    teacher: Controller,
    problem: DesignProblem,
    fits: list[_Fit],
    training: Sequence[Demonstration],
    held_out: Sequence[Demonstration],
) -> _Fit:
    """Of the first three. If each fails a run, gains that ignore the state join them: they have no gaps in the data.

    On a stable plant a refined train may have a costly orbit that few starts reach. So many runs of the reduced model
    choose two of all rounds first.
    """
    screening = fits[0].train.info.get("refined") and not is_unstable(problem.model)
    starts = problem.scenarios(range(_FIRST_SCREENED, _FIRST_SCREENED + _SCREENED), lasting=False) if screening else []

    def screened(fit: _Fit) -> list[float]:
        steps = problem.model.grid.steps
        runs = closed_loops(problem.model, fit.train, starts, problem.map, _SCREENED_HORIZONS * steps)
        return [np.inf if run is None else long_run_score(run.running_cost, steps) for run in runs]

    def judged(entrants: list[_Fit]) -> list[list[float]]:
        trains = {str(index): fit.train for index, fit in enumerate(entrants)}
        return [*problem.long_runs(trains, "Long runs of tt").values()]

    earlier = [screened(fit) for fit in fits]
    if screening:
        kept = ranking(earlier)[:2]
        fits, earlier = [fits[index] for index in kept], [earlier[index] for index in kept]
    found = judged(fits := fits[:3])
    if not np.isfinite(found).all(axis=1).any():
        plain = _ranked_fits(teacher, problem, training, held_out, [(0, 1e-5)])
        return (fits + plain)[best_of(found + judged(plain))]
    return fits[best_of([[*first, *second] for first, second in zip(earlier, found, strict=False)])]


def _refined(
    teacher: Receding,
    problem: DesignProblem,
    imitation: _Fit,
    training: Sequence[Demonstration],
    held_out: Sequence[Demonstration],
    asked: int,
) -> tuple[list[_Fit], int]:
    """The train after each round, latest first, and the count of starts used. It may begin from a plainer law."""
    model, train, law = problem.model, imitation.train, imitation.train.train
    refinement = Refinement(teacher, problem, np.vstack([item.x[::3] for item in training]))
    targets = teacher.linear_targets(np.array([item.x[0, 2 : 2 + model.parameters] for item in training]))
    plain = [
        teacher.linear_law(targets)[:, : law.linear.shape[1] - 1],
        np.zeros((model.inputs, law.linear.shape[1] - 1)),
    ]
    plain[1][:, 0] = targets[model.modes :, 0]
    starts = [train.with_law(replace(law, linear=affine_law(linear).linear, head=0 * law.head)) for linear in plain]
    train, fits = refinement.best_start([train, *starts], asked), [imitation]
    while len(fits) <= _FEWEST_ROUNDS or (len(fits) <= _MOST_ROUNDS and asked + RUNS <= problem.most_runs):
        outcomes, asked = refinement.improve(train, asked), asked + RUNS
        judged = [_regrets(model, moved, held_out) for moved, _ in outcomes]
        winner = min(range(len(judged)), key=lambda index: (_has_failed(judged[index], held_out), -outcomes[index][1]))
        (train, fall), regrets = outcomes[winner], judged[winner]
        fits.insert(0, _Fit(imitation.shape, train, regrets))
        problem.say(f"A round of refinement changed the cost of tt by {-fall:+.2%}")
        hopeless = len(fits) > _FEWEST_ROUNDS and _has_failed(regrets, held_out)
        if np.mean(regrets) <= _BEHIND or abs(fall) < _SMALLEST_FALL or hopeless:
            break
    for fit in fits[:-1]:
        fit.train.info = imitation.train.info | {"refined": True}
    return fits, asked


def regret(model: ReducedModel, law: Controller, item: Demonstration) -> float:
    return item.regret(closed_loop(model, law, item.scenario, item.steps))


def _regrets(model: ReducedModel, train: TensorTrain, items: Sequence[Demonstration]) -> list[float]:
    runs = Loops(model)(train, [Task(item.scenario, item.steps) for item in items])
    return [item.regret(run) for item, run in zip(items, runs, strict=True)]


def _demonstrations(
    teacher: Controller, problem: DesignProblem, scenarios: Sequence[ReducedStart], first: int
) -> list[Demonstration]:
    model, modes = problem.model, measured_part(problem.model, problem.settings.tt).modes

    def show(index: int) -> Demonstration | None:
        return demonstrate(model, teacher, scenarios[index], modes, problem.seed + first + index)

    return [item for item in problem.map(show, range(len(scenarios)), "Teacher's runs") if item is not None]


def _ranked_fits(
    teacher: Controller,
    problem: DesignProblem,
    training: Sequence[Demonstration],
    held_out: Sequence[Demonstration],
    shapes: Sequence[tuple[int, float]],
    earlier: Sequence[_Fit] = (),
) -> list[_Fit]:
    """A fit of each shape, and the earlier ones, by their closed loops from the held-out states."""
    model, settings = problem.model, problem.settings.tt
    measured = saturated(
        measured_part(model, settings), [model.bounds.clip(item.u[: item.steps]) for item in training], teacher
    )

    def attempt(shape: tuple[int, float]) -> _Fit:
        law = scheduled_gains(measured, training, *shape, teacher.uses_time, settings, problem.seed)
        train = as_controller(law, measured, {})
        return _Fit(shape, train, _regrets(model, train, held_out))

    fits = [*problem.map(attempt, shapes, "TT regression"), *earlier]
    return [fits[index] for index in ranking([[1 + regret for regret in fit.regrets] for fit in fits])]
