"""What all stages share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from spod_fenicsx.case import Case
from spod_fenicsx.case.physics import Cost
from spod_fenicsx.fem.fingerprint import equation_digest, values_digest
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.parallel import on_root
from spod_fenicsx.study.workspace.folder import RunFolder, intact
from spod_fenicsx.study.workspace.keys import Keys
from spod_fenicsx.study.workspace.timetable import Timetable
from spod_fenicsx.study.workspace.workers import Workers


@dataclass
class Context:
    """`keys` name results that may depend on every output. Outputs that the cost does not weigh leave the full model's
    runs as they are, so those are named by `run_keys`. `start_keys` ignore the cost too: they tell which stored
    optimum can start another.
    """

    case: Case
    folder: RunFolder
    workers: Workers
    full: FullModel
    keys: Keys = field(init=False)
    run_keys: Keys = field(init=False)
    start_keys: Keys = field(init=False)
    timetable: Timetable = field(init=False)

    def __post_init__(self) -> None:
        self.timetable = self.workers.display.timetable = Timetable(self.case, self.workers.groups)
        self.full.outputs.smooth_tests  # noqa: B018  (or the first task to need them would be left with their factors)
        self.workers.isolate(self.full)
        case, names = self.case, set(self.full.output_names)
        self.keys = self._keys_of(case, set())
        self.start_keys = self._keys_of(case.model_copy(update={"cost": Cost()}), names)
        shared = self._keys_of(case, names - {*case.cost.outputs, *case.cost.squares}).physics
        # Runs keep the names that they got under the folder's first outputs, which are also those of earlier releases.
        self.run_keys = self.keys.with_physics(self.workers.on_root(self.folder.first_key, shared, self.keys.physics))

    def _keys_of(self, case: Case, ignored: set[str]) -> Keys:
        case = case.model_copy(update={"outputs": tuple(each for each in case.outputs if each.name not in ignored)})
        digest = self.workers.world.bcast(equation_digest(self.full, ignored))
        return Keys(case, digest, lambda mu: values_digest(self.full.whole.initial_fields(mu)))

    @cached_property
    def whole(self) -> FullModel:
        """The model for whole states, with its mass and lifting in place: a rank may then use them on its own.

        The first call is collective.
        """
        whole = self.full.whole
        whole.lifting = self.full.layout.whole(self.full.lifting)
        whole.mass  # noqa: B018
        return whole

    def read_for_group[T](self, path: Path, read: Callable[[Path], T]) -> T | None:
        """A stored result if it is intact, the same on all ranks of this group."""
        return on_root(self.workers.group, lambda: intact(path, read))

    def read_for_all[T](self, path: Path, read: Callable[[Path], T]) -> T | None:
        return on_root(self.workers.world, lambda: intact(path, read))
