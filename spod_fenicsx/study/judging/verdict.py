"""The rig against its tuned rivals, on the refined plant."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from spod_fenicsx.analysis.refinement import describe_refinement, refined_case
from spod_fenicsx.analysis.verdict import STATE_LAW, Measure, assess, costs_of, is_undecided, measure_for
from spod_fenicsx.arrays import Array
from spod_fenicsx.digest import key_of
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.loop.hardware import AS_STATED
from spod_fenicsx.loop.long_run import Start, long_run, setpoint_errors, started
from spod_fenicsx.loop.series import smooth_mean
from spod_fenicsx.loop.stepping import Stepping
from spod_fenicsx.reduced.facts import is_unstable
from spod_fenicsx.study.design import StudyProblem
from spod_fenicsx.study.judging.ground import Ends, Ground, digest, kept
from spod_fenicsx.study.workspace.keys import identity_of
from spod_fenicsx.synthesis.rivals import Family, Rivals
from spod_fenicsx.synthesis.search import search

_STARTS, _THOROUGH_STARTS = 2, 6
_FINALISTS = 2
# Raise it when the rules change. The stored runs still serve.
_VERSION = 4

type _Cost = Callable[[Ground, Controller, Start, Measure], Stepping[float]]


def judge(problem: StudyProblem, controllers: Mapping[str, Controller], convergence: dict[str, Any]) -> None:
    """Put the `verdict` and its `assessment` into the rig's info and its file. If a plant cannot be started, or the
    rivals cannot be set up, there is neither."""
    context, model, rig = problem.context, problem.model, controllers["rig"]
    assert isinstance(rig, Rig)
    laws = {identity_of(law): law for name in ("tt", "receding", "best") if (law := controllers.get(name))}
    for law in laws.values():
        law.nodes = model.coordinates  # which a released file lacks
    count = _THOROUGH_STARTS if context.case.evaluation.thorough or context.case.is_random else _STARTS
    key = context.keys.of("verdict", digest(rig), list(laws), count, _VERSION)
    if rig.info.get("assessment", {}).get("key") == key:
        return
    rig.info = {name: value for name, value in rig.info.items() if name not in ("verdict", "assessment")}
    try:
        found = _assessment(problem, rig, list(laws.values()), count, convergence)
        if is_undecided(found) and count < _THOROUGH_STARTS:
            found = _assessment(problem, rig, list(laws.values()), _THOROUGH_STARTS, convergence)
        rig.info |= {"verdict": found["verdict"], "assessment": found | {"key": key}}
    except NumericalError as error:
        context.workers.say("The rig has no verdict, so do not rely on it. %s", error, level=logging.WARNING)
    context.workers.on_root(rig.save, context.folder.controller("rig"))


def _assessment(
    problem: StudyProblem, rig: Rig, laws: list[Controller], count: int, convergence: dict[str, Any]
) -> dict[str, Any]:
    context, model = problem.context, problem.model
    own = Ground(context, model, context.full, count).runs(
        {"none": None, "rig": rig}, "Long runs on the design's model"
    )
    families = Rivals(rig, problem)
    rivals = _tuned(problem, rig, families, laws, measure_for(own["none"]))
    case = refined_case(context.full)
    context.full.forget()
    with context.workers.share_failure(lambda: context.full.with_case(case)) as plant:
        ground = Ground(context, model, plant, count)
        runs = ground.runs({"rig": rig, **rivals, "none": None}, "Long runs on the refined plant")
        ends = None
        if model.parameters and is_unstable(model):  # two random starts say little about a range
            ends = Ends(context, model, plant).runs({"rig": rig, "none": None}, "Long runs at the ends of the range")
        starts = ground.starts[:1] if context.case.setpoint else []
        errors = context.workers.map(
            lambda start: setpoint_errors(plant, rig, start), starts, "Steps of the set-points"
        )
    unstable, missed = is_unstable(model), errors[0] if errors else {}
    floor = context.workers.on_root(lambda: families.noise_floor) if unstable else None
    found = assess(runs, own, convergence, unstable=unstable, setpoint_errors=missed, noise_floor=floor, ends=ends)
    for name, rival in rivals.items():
        found["runs"][name]["setting"] = rival.info.get("setting") or rival.info["name"]
    return found | {"plant": describe_refinement(context.case, case), "convergence": convergence}


def _tuned(
    problem: StudyProblem, rig: Rig, rivals: Rivals, laws: list[Controller], measure: Measure
) -> dict[str, Controller]:
    """Each family's best member on the model that the rig was designed on, from validation starts."""
    context, model = problem.context, problem.model
    ground = Ground(context, model, context.full, 2 if model.parameters else 1, "validation")
    shared = context.keys.of("verdict", model.provenance["key"], measure, rig.sensors.entries)
    found: dict[str, Controller] = {}

    def tune(name: str, family: Family, *identity: object) -> Array:
        def costs(points: Sequence[Array], cost: _Cost = _short_cost) -> list[float]:
            tasks = [(point, start) for point in points for start in ground.starts]

            def run(task: tuple[Array, Start]) -> Stepping[float]:
                with suppress(NumericalError):
                    return (yield from cost(ground, family.member(task[0]), task[1], measure))
                return np.inf

            return np.reshape(ground.map(run, tasks, f"Tuning {name}"), (-1, ground.count)).mean(1).tolist()

        def best() -> list[float]:
            """A member may do well in a short run and then drive the plant unstable, so long runs decide."""
            tried = search(costs, family.grid, family.strides)
            finalists = np.unique(np.vstack([tried[:_FINALISTS], family.gentlest]), axis=0)
            return list(finalists[np.argmin(costs(list(finalists), _long_cost))])

        key = key_of(shared, name, identity, family.grid)
        point = np.array(kept(context, f"rival-{key}", best))
        with suppress(NumericalError):
            found[name] = family.member(point)
            found[name].info.setdefault("key", key)
        return point

    level = rivals.level(tune("constant", rivals.constant()))
    tune("periodic", rivals.periodic(level))
    tune("proportional", rivals.proportional())
    tune("lqg", rivals.lqg())
    if laws:
        choice = Family(lambda point: laws[int(point[0])], np.arange(len(laws))[:, None], np.zeros(1), np.zeros(1))
        tune(STATE_LAW, choice, [identity_of(law) for law in laws])
    return found


def _short_cost(ground: Ground, controller: Controller, start: Start, measure: Measure) -> Stepping[float]:
    """The mean over the first horizon, or over the half that follows it."""
    loop, steps = started(ground.plant, controller, start, AS_STATED, observed=False), ground.plant.grid.steps
    yield from loop.running(steps + (measure == "late") * -(-steps // 2))
    costs = loop.trajectory.running_cost
    return float(smooth_mean(costs[steps:]) if measure == "late" else costs.mean())


def _long_cost(ground: Ground, controller: Controller, start: Start, measure: Measure) -> Stepping[float]:
    return float(costs_of([(yield from long_run(ground.plant, controller, start))], measure)[0])
