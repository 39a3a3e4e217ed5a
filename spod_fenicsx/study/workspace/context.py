"""What all stages share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from spod_fenicsx.case import Case
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.parallel import on_root
from spod_fenicsx.study.workspace.folder import RunFolder, intact, key_of
from spod_fenicsx.study.workspace.workers import Workers


@dataclass
class Context:
    case: Case
    folder: RunFolder
    workers: Workers
    full: FullModel

    @cached_property
    def physics(self) -> str:
        """A key of all that shapes a trajectory besides mu and the control.

        The equation enters through random probes of what it assembles, so that users' forms count too,
        and two spellings of one formula do not.
        """
        full, case = self.full, self.case
        generator = np.random.default_rng(0)
        left, right = generator.uniform(0.1, 1, (2, full.layout.size))
        data = generator.uniform(0.1, 1, full.sources.shape[1])
        mu = case.parameters.scale * generator.uniform(0.1, 1, case.parameters.count)
        states = slice(full.dofs)
        probes = [
            right @ full.assembler.residual(left, 0.0),
            left @ full.assembler.residual(1e-3 * right, 0.0),
            left[states] @ (full.mass @ right[states]),
            left[states] @ (full.state_cost @ right[states]),
            left @ full.sources @ data,
            left[full.boundary.dofs].sum() + left[full.boundary.dofs] @ full.boundary.values @ data,
            left[states] @ full.initial_fields(0 * mu),
            left[states] @ full.initial_fields(mu / (case.parameters.scale or 1.0)),
        ]
        settings = case.viscosity, case.growth, case.time, case.cost, case.initial.start, case.initial.develop
        rounded = [f"{probe + 0.0:.8e}" for probe in probes]
        return self.workers.world.bcast(key_of(full.space_fingerprint, settings, vars(full.bounds), rounded))

    def read_for_group[T](self, path: Path, read: Callable[[Path], T]) -> T | None:
        """A stored result if it is intact, the same on all ranks of this group."""
        return on_root(self.workers.group, lambda: intact(path, read))

    def read_for_all[T](self, path: Path, read: Callable[[Path], T]) -> T | None:
        return on_root(self.workers.world, lambda: intact(path, read))
