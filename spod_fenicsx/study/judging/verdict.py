"""The rig against its tuned rivals, on the refined plant."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from spod_fenicsx.analysis.refinement import describe_refinement, refined_case
from spod_fenicsx.analysis.verdict import STATE_LAW, assess, is_undecided
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.loop.long_run import setpoint_errors
from spod_fenicsx.reduced.facts import is_unstable
from spod_fenicsx.study.design import StudyProblem
from spod_fenicsx.study.judging.ground import Ends, Ground, digest
from spod_fenicsx.study.judging.rivals import Tuner
from spod_fenicsx.study.workspace.keys import identity_of
from spod_fenicsx.synthesis.rivals import Family, Rivals

_STARTS, _THOROUGH_STARTS = 2, 6
# Raise it when the rules change. The stored runs still serve.
_VERSION = 4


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
    families, tuner = Rivals(rig, problem), Tuner(context, model, rig.sensors.entries)
    rivals: dict[str, Controller] = dict(tuner.rivals(families))
    if laws:
        choice = Family(lambda point: laws[int(point[0])], np.arange(len(laws))[:, None], np.zeros(1), np.zeros(1))
        rivals |= tuner.best(STATE_LAW, choice, [identity_of(law) for law in laws])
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
    law = rig.info.get("law", "")
    found = assess(
        runs, own, convergence, unstable=unstable, setpoint_errors=missed, noise_floor=floor, ends=ends, law=law
    )
    for name, rival in rivals.items():
        found["runs"][name]["setting"] = rival.info.get("setting") or rival.info["name"]
    return found | {"plant": describe_refinement(context.case, case), "convergence": convergence}
