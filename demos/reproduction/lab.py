"""What the experiments share: studies in common folders, the three bases, and stored results."""

import json
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import spod_fenicsx as spod
from spod_fenicsx.parallel import together
from spod_fenicsx.stack import MPI

COMM = MPI.COMM_WORLD
type Result = dict[str, Any]
type Settings = dict[str, Any]

_FORMAT_VERSION = 2
# The experiments state their sizes and tolerances, whatever the package's defaults are. The paper has no sensors.
_BURGERS = {"sampling.count": 20, "solver.tolerance": 1e-10, "evaluation.count": 10, "sensors.count": 0}
_PAPER: dict[str, Settings] = {
    "burgers": _BURGERS
    | {
        "basis.size": 20,
        "feedback.enrich": 0,
        "feedback.tt.teacher": "sdre",
        "feedback.tt.samples": 20,
        "feedback.tt.cover": ["0.6*cos(pi*x)*cos(pi*y)"],
    },
    "burgers-unstable": _BURGERS
    | {
        "basis.size": 30,
        "feedback.controllers": ["lqr", "sdre", "lqr-reference", "sdre-reference", "tracking", "mpc", "tt"],
        "feedback.validation_count": 12,
        "feedback.enrich": 10,
        "feedback.tt.teacher": "mpc",
        "feedback.tt.modes": 20,
        "feedback.tt.samples": 240,
    },
    "step": {
        "sampling.count": 15,
        "basis.size": 70,
        "solver.tolerance": 5e-7,
        "evaluation.count": 10,
        "sensors.count": 0,
    },
}
_QUICK_BURGERS = {
    "mesh.size": 0.25,
    "basis.size": 8,
    "viscosity": 0.08,
    "time.end": 4,
    "time.steps": 8,
    "evaluation.count": 1,
    "feedback.validation_count": 1,
    "feedback.tt.samples": 12,
    "feedback.tt.method": "regression",
}
_QUICK_STEP = {
    "mesh.file": "builtin:step.geo",
    "mesh.size": 0.5,
    "basis.size": 4,
    "viscosity": 0.02,
    "time.end": 1,
    "time.steps": 4,
    "evaluation.count": 1,
}


@dataclass(frozen=True)
class Lab:
    folder: Path
    quick: bool

    def sized[T](self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def case(self, name: str, settings: Settings | None = None) -> Any:
        small = self.sized({}, _QUICK_STEP if name == "step" else _QUICK_BURGERS)
        return spod.load_case(name, _PAPER[name] | small | (settings or {}))

    def study(self, case: str, settings: Settings | None = None, folder: str = "") -> spod.Study:
        """Studies of a case share one folder, where each finds the optima that the others have computed."""
        return spod.Study(self.case(case, settings), self.folder / (folder or case))

    def model(self, case: str, source: str, samples: int, modes: int) -> spod.ReducedModel:
        """On one of the paper's three bases, with fewer modes if the snapshots' rank is lower."""
        with self.study(case, basis_settings(source, samples, modes)) as study:
            return study.reduce()

    def errors(
        self, case: str, settings: Settings, models: dict[str, spod.ReducedModel], sizes: Sequence[int], **options: Any
    ) -> Result:
        """[basis][indicator]: the mean over the test samples for each size."""
        with self.study(case, settings) as study:
            return {
                name: _means(study.reduction_errors(leading(model, size), **options) for size in sizes)
                for name, model in models.items()
            }

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.json"

    def result(self, name: str) -> Result | None:
        """What an earlier run of this size stored."""
        try:
            stored = json.loads(self.path(name).read_text())
        except (FileNotFoundError, ValueError):
            return None
        return stored if (stored["format_version"], stored["quick"]) == (_FORMAT_VERSION, self.quick) else None

    def run(self, name: str, experiment: Callable[["Lab"], Result]) -> None:
        if COMM.bcast(COMM.rank == 0 and self.result(name) is not None):
            return
        started = time.process_time()
        result = experiment(self)
        seconds = COMM.allreduce(time.process_time() - started)
        about = {"format_version": _FORMAT_VERSION, "quick": self.quick, "cpu_seconds": seconds}
        if COMM.rank == 0:
            self.path(name).write_text(json.dumps(result | about))
            print(f"Finished {name}", flush=True)


def basis_settings(source: str, samples: int, modes: int) -> Settings:
    return {
        "basis.source": source,
        "sampling.count": samples,
        "basis.size": modes,
        "basis.tolerance": 1e-11,
        "feedback.enrich": 0,
    }


def leading(model: spod.ReducedModel, modes: int) -> spod.ReducedModel:
    return model.truncated(min(modes, model.modes))


def shared[T, R](function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """function(item) for all items, dealt out to the ranks."""
    with together(COMM):
        share = [function(item) for item in items[COMM.rank :: COMM.size]]
    shares = COMM.allgather(share)
    return [shares[index % COMM.size][index // COMM.size] for index in range(len(items))]


def closed_loop(full: spod.FullModel, controller: spod.Controller, y0: Any, mu: Any = None) -> Any:
    """The trajectory on the full model, or None if it diverges."""
    try:
        return spod.simulate(full.at(mu), y0, lambda k, y: controller(y, t=k * full.grid.dt, mu=mu), ceiling=1e12)
    except spod.NumericalError:
        return None


def _means(errors: Iterable[dict[str, list[float]]]) -> dict[str, list[float]]:
    rows = list(errors)
    return {indicator: [float(np.mean(row[indicator])) for row in rows] for indicator in rows[0]}
