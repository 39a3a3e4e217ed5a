"""What all stages share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from spod_fenicsx.case import Case
from spod_fenicsx.fem.fingerprint import equation_digest, values_digest
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.parallel import on_root
from spod_fenicsx.study.workspace.folder import RunFolder, intact
from spod_fenicsx.study.workspace.keys import Keys
from spod_fenicsx.study.workspace.workers import Workers


@dataclass
class Context:
    case: Case
    folder: RunFolder
    workers: Workers
    full: FullModel
    keys: Keys = field(init=False)

    def __post_init__(self) -> None:
        digest = self.workers.world.bcast(equation_digest(self.full))
        self.keys = Keys(self.case, digest, lambda mu: values_digest(self.full.whole.initial_fields(mu)))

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
