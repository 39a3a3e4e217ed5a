"""A rig's rivals, each tuned on the model that the rig was designed on, from validation starts."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from spod_fenicsx.analysis.verdict import Measure, costs_of, measure_for
from spod_fenicsx.arrays import Array
from spod_fenicsx.digest import key_of
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.loop.hardware import AS_STATED
from spod_fenicsx.loop.long_run import Start, long_run, started
from spod_fenicsx.loop.series import smooth_mean
from spod_fenicsx.loop.stepping import Stepping
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.study.judging.ground import Ground, kept
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.synthesis.rivals import Family, Rival, Rivals
from spod_fenicsx.synthesis.search import search

_FINALISTS = 2

type _Cost = Callable[[Controller, Start], Stepping[float]]


class Tuner:
    """For a rig that reads these `entries`. Collective, and the settings that it finds are kept in the run folder."""

    def __init__(self, context: Context, model: ReducedModel, entries: Array) -> None:
        self._ground = Ground(context, model, context.full, 2 if model.parameters else 1, "validation")
        self._measure: Measure = measure_for(self._ground.runs({"none": None}, "Long runs without control")["none"])
        self._shared = context.keys.of("verdict", model.provenance["key"], self._measure, entries)
        self._costs: dict[str, float] = {}

    def rivals(self, families: Rivals) -> dict[str, Rival]:
        """Each family's best member, the cheapest first."""
        found = self.best("constant", families.constant())
        found |= self.best("periodic", families.periodic(found["constant"].compensator.held))
        found |= self.best("proportional", families.proportional()) | self.best("lqg", families.lqg())
        return {name: found[name] for name in sorted(found, key=self._costs.__getitem__)}

    def best[C: Controller](self, name: str, family: Family[C], *identity: object) -> dict[str, C]:
        """Under its name, unless it cannot be built. A member may do well in a short run and then drive the plant
        unstable, so long runs decide."""
        ground = self._ground

        def costs(points: Sequence[Array], cost: _Cost = self._short_cost) -> list[float]:
            def run(task: tuple[Array, Start]) -> Stepping[float]:
                with suppress(NumericalError):
                    return (yield from cost(family.member(task[0]), task[1]))
                return np.inf

            tasks = [(point, start) for point in points for start in ground.starts]
            return np.reshape(ground.map(run, tasks, f"Tuning {name}"), (-1, ground.count)).mean(1).tolist()

        def searched() -> list[float]:
            tried = search(costs, family.grid, family.strides)
            finalists = np.unique(np.vstack([tried[:_FINALISTS], family.gentlest]), axis=0)
            found = costs(list(finalists), self._long_cost)
            return [min(found), *finalists[np.argmin(found)]]

        key = key_of(self._shared, name, identity, family.grid)
        self._costs[name], *point = kept(ground.context, f"tuned-{key}", searched)
        with suppress(NumericalError):
            return {name: family.member(np.array(point))}
        return {}

    def _short_cost(self, controller: Controller, start: Start) -> Stepping[float]:
        """The mean over the first horizon, or over the half that follows it."""
        plant, late = self._ground.plant, self._measure == "late"
        loop, steps = started(plant, controller, start, AS_STATED, observed=False), plant.grid.steps
        yield from loop.running(steps + late * -(-steps // 2))
        costs = loop.trajectory.running_cost
        return float(smooth_mean(costs[steps:]) if late else costs.mean())

    def _long_cost(self, controller: Controller, start: Start) -> Stepping[float]:
        return float(costs_of([(yield from long_run(self._ground.plant, controller, start))], self._measure)[0])
