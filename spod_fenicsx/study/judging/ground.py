"""A plant to judge controllers on, with its starts. Every long run is kept in the run folder."""

import json
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.sampling import Stream, at_end_of_range, draw_parameters, sample_generator
from spod_fenicsx.feedback import Controller
from spod_fenicsx.fem.fingerprint import equation_digest, values_digest
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.loop.hardware import AS_STATED, Hardware
from spod_fenicsx.loop.long_run import LongRun, Start, long_run
from spod_fenicsx.loop.scenarios import kick
from spod_fenicsx.loop.stepping import SideBySide, Stepping
from spod_fenicsx.parallel import on_root
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.facts import held_control
from spod_fenicsx.storage import read_arrays, write_arrays
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.keys import Keys, digest_of, identity_of

# The starts come after all samples that a study draws from the same stream.
_FIRST_INDEX = 10**6
# A rig runs for longer than its rivals, since it may hold the flow for a while and then lose it.
_RIG_HORIZONS, _OTHER_HORIZONS = 5, 3


class Ground:
    """`plant` has the ranks of the study's own model. Methods are collective, and so is the first use of `starts`."""

    def __init__(
        self, context: Context, model: ReducedModel, plant: FullModel, count: int, stream: Stream = "test"
    ) -> None:
        self.context, self.model, self.plant, self.count, self._stream = context, model, plant, count, stream
        self._side_by_side = SideBySide(plant, held_control(model))
        digest = context.workers.world.bcast(equation_digest(plant))
        self.keys = Keys(plant.case, digest, lambda mu: values_digest(plant.whole.initial_fields(mu)))

    @cached_property
    def starts(self) -> list[Start]:
        return self.context.workers.map(self._start, range(self.count), "Initial states")

    def _mu(self, index: int) -> Array:
        return draw_parameters(self.plant.case, self._stream, _FIRST_INDEX + index)

    def _name(self, index: int) -> object:
        """What a stored run knows its start by."""
        return index

    def _start(self, index: int) -> Start:
        """Where there are no parameters to draw, kicks tell the starts apart."""
        plant, known, draw = self.plant, self.model.provenance, (self._stream, _FIRST_INDEX + index)
        plant.forget()
        mu = self._mu(index)
        y = plant.initial_state(mu)
        if index and not len(mu):
            y = y + plant.layout.part(kick(plant, self.model, sample_generator(plant.case, *draw)))
        return replace(Start.of(plant, mu, y, held_control(self.model), known["peak_running_cost"]), seed=index)

    def runs(
        self, controllers: Mapping[str, Controller | None], label: str, hardware: Mapping[str, Hardware] | None = None
    ) -> dict[str, list[LongRun]]:
        """By name, a run from each start. `hardware` has the names whose hardware is not as stated."""
        context, paths, hardware = self.context, {}, hardware or {}
        for name, controller in controllers.items():
            who = controller and digest(controller), vars(hardware.get(name, AS_STATED))
            for index in range(self.count):
                key = self.keys.of("verdict", who, self.model.provenance["key"], self._stream, self._name(index))
                paths[name, index] = context.folder.evaluation / f"long-{key}.npz"
        found: dict[Path, Any] = {path: context.read_for_all(path, read_record) for path in paths.values()}
        missing = {path: task for task, path in paths.items() if found[path] is None}
        starts = self.starts if missing else []

        def run(path: Path) -> Stepping[dict[str, Any]]:
            name, index = missing[path]
            controller = controllers[name]
            least = _RIG_HORIZONS if controller and controller.law == "rig" else _OTHER_HORIZONS
            record = vars(
                (yield from long_run(self.plant, controller, starts[index], hardware.get(name, AS_STATED), least))
            )
            on_root(context.workers.group, lambda: write_record(path, record))
            return record

        found |= zip(missing, self.map(run, list(missing), label, len(paths)), strict=True)
        return {name: [LongRun(**found[paths[name, k]]) for k in range(self.count)] for name in controllers}

    def map[T, R](self, run: Callable[[T], Stepping[R]], items: Sequence[T], label: str, among: int = 0) -> list[R]:
        return self.context.workers.map_runs(self._side_by_side, run, items, label, among)


class Ends(Ground):
    """Two starts, with the first parameter at the lower and at the upper end of its range."""

    def __init__(self, context: Context, model: ReducedModel, plant: FullModel) -> None:
        super().__init__(context, model, plant, 2)

    def _mu(self, index: int) -> Array:
        case = self.plant.case
        mu = at_end_of_range(case, super()._mu(index), upper=bool(index))
        mu[0] = min(max(mu[0], -case.parameters.scale), case.parameters.scale)
        return mu

    def _name(self, index: int) -> object:
        return "end", index


def digest(controller: Controller) -> str:
    """A rig is known by its very numbers, so that no verdict outlives a change of its file."""
    if controller.law != "rig":
        return identity_of(controller)
    unflagged = copy(controller)
    unflagged.info = {}
    return digest_of(unflagged)


def read_record(path: Path) -> Any:
    return json.loads(str(read_arrays(path, "record")["record"]))


def write_record(path: Path, record: Any) -> None:
    write_arrays(path, "record", {"record": json.dumps(record)})


def kept[T](context: Context, name: str, compute: Callable[[], T]) -> T:
    """The record of this name in the run folder, which all ranks compute if it is missing."""
    path = context.folder.evaluation / f"{name}.npz"
    if (record := context.read_for_all(path, read_record)) is None:
        record = compute()
        context.workers.on_root(write_record, path, record)
    return record
