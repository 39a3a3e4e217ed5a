"""A case, a run folder and the ranks that work on it."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from spod_fenicsx.case import Case, load_case, parse_mu
from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.fem.model import EquationFactory, PartitionedModel
from spod_fenicsx.parallel import on_root
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.report.table import ShownResults
from spod_fenicsx.stack import MPI
from spod_fenicsx.storage import PathLike, read_json
from spod_fenicsx.study.evaluation import indicators
from spod_fenicsx.study.evaluation.results import make_results
from spod_fenicsx.study.fitting import make_controllers, tuned_for_comparison
from spod_fenicsx.study.judging.challenge import challenge
from spod_fenicsx.study.judging.mesh_check import check_mesh
from spod_fenicsx.study.preflight import refuse_unusable
from spod_fenicsx.study.reduction import make_model
from spod_fenicsx.study.samples import Sample
from spod_fenicsx.study.snapshots import make_snapshots, unseen_samples
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.folder import RunFolder
from spod_fenicsx.study.workspace.progress import audible, in_notebook
from spod_fenicsx.study.workspace.workers import Workers

type CaseSource = Case | PathLike | Mapping[str, Any]
type Overrides = Sequence[str] | Mapping[str, Any]


def limit_threads() -> threadpool_limits:
    """One BLAS thread a rank, unless the user has chosen a number: the matrices are small, and ranks fill the cores."""
    chosen = any(name in os.environ for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"))
    return threadpool_limits(None if chosen else 1)


class Study:
    """The stages of a case. Each computes what the folder lacks or holds outdated, and so do those before it.

    `case` is a built-in name, a TOML file, a mapping or a loaded case, and `overrides` change its keys, as in
    `load_case`. `folder` holds all that is computed. `equation(domain)` gives the `Equation` of a case with
    equation = "custom". All ranks of `comm` make the same calls, and `ranks_per_sample` of them share one mesh.

    The study locks its folder against other processes until `close()`, or the end of its `with` block. A newer
    study of that folder in the same process takes it over, so a notebook's cell can be run again.
    """

    def __init__(
        self,
        case: CaseSource,
        folder: PathLike,
        *,
        overrides: Overrides = (),
        equation: EquationFactory | None = None,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        ranks_per_sample: int = 1,
    ) -> None:
        self.case: Case = on_root(comm, lambda: load_case(case, overrides))
        run_folder = RunFolder(folder)
        with ExitStack() as stack:
            stack.enter_context(limit_threads())
            workers = Workers(comm, ranks_per_sample, run_folder.scratch)
            stack.callback(workers.close)
            with audible(), workers.display.task("Meshing and compiling"):
                full = stack.enter_context(
                    workers.share_failure(lambda: PartitionedModel(self.case, workers.group, equation))
                )
            self.full_model = full.whole
            workers.share_failure(lambda: refuse_unusable(self.full_model))
            stack.callback(run_folder.release)
            workers.on_root(run_folder.acquire, self.case)
            self._cleanup = stack.pop_all()
        self._context = Context(self.case, run_folder, workers, full)

    def __repr__(self) -> str:
        stages = {"_samples": "snapshots", "_model": "reduce", "_controllers": "fit", "_results": "evaluate"}
        done = ", ".join(stage for name, stage in stages.items() if name in vars(self)) or "no stage"
        size = f"{self.full_model.dofs} dofs, {self.full_model.bounds.inputs} input(s)"
        return f"<Study in {self._context.folder.path}: {self.case.equation}, {size}; {done} called>"

    def snapshots(self) -> list[Path]:
        """The files of the training trajectories."""
        return [sample.path for sample in self._samples]

    def reduce(self) -> ReducedModel:
        """The reduced model, which is also in model.npz."""
        return self._model

    def fit(self) -> dict[str, Controller]:
        """The controllers by name, with "best" and, if there are sensors, "rig", whose info holds its "verdict"."""
        return dict(self._controllers)

    def challenge(self) -> dict[str, Any]:
        """The rig on the refined plant and under each mismatch, as `spod challenge --json` prints it."""
        if "rig" not in self._controllers:
            raise InputError("This study has no rig to challenge. Give its case sensors.")
        with self._working() as context:
            return challenge(context, self._model, self._controllers["rig"])

    def evaluate(self) -> dict[str, Any]:
        """The content of results.json, as a dict that shows as the ranking."""
        return self._results

    def report(self) -> Path:
        """Write report.html, and return its path."""
        folder, results = self._context.folder, self._results

        def write() -> None:
            from spod_fenicsx.report.page import is_current, write_report

            if not is_current(folder.report, results):
                write_report(results, folder.pictures, folder.report)

        with self._working() as context, context.workers.display.task("Writing the report"):
            context.workers.on_root(write)
        return folder.report

    def reduction_errors(
        self, model: ReducedModel | None = None, *, mu: Iterable[ArrayLike] | None = None, tracked: bool = False
    ) -> dict[str, list[float]]:
        """E_J, E_y, E_y2 and the projection error of a model on this mesh (the study's), for each `mu` or test sample.

        Its optimal control is replayed on the full model, or with `tracked` held by time-varying LQR, as an
        unstable system needs. An error is infinite if that run diverges or there is no reduced optimum.
        """
        samples = self._unseen(mu)
        with self._working() as context:
            return indicators.reduction_errors(context, self._model if model is None else model, samples, tracked)

    def tt_errors(
        self, train: Controller, teacher: Controller, *, mu: Iterable[ArrayLike] | None = None
    ) -> list[float]:
        """E_TT of a `train` against its `teacher`, for each `mu` or test sample; infinite if either diverges."""
        with self._working() as context:
            return indicators.tt_errors(context, train, teacher, [sample.mu for sample in self._unseen(mu)])

    @contextmanager
    def _working(self, last: str = "") -> Iterator[Context]:
        """`last` is the stage that the work ends with, if it is one."""
        self._context.workers.on_root(self._context.folder.require_held)
        with audible(), self._context.workers.display.showing(last):
            yield self._context

    def _unseen(self, mu: Iterable[ArrayLike] | None) -> list[Sample]:
        return unseen_samples(self._context, None if mu is None else [parse_mu(row, self.case) for row in mu])

    @cached_property
    def _samples(self) -> list[Sample]:
        with self._working("snapshots") as context:
            return make_snapshots(context)

    @cached_property
    def _model(self) -> ReducedModel:
        with self._working("reduced model") as context:
            samples = self._samples
            context.workers.display.begin("reduced model")
            return make_model(context, samples)

    @cached_property
    def _controllers(self) -> dict[str, Controller]:
        with self._working("verdict") as context:
            if self.case.sensors.exist and self.case.evaluation.verdict:
                check_mesh(context, warn=True)
            if "_samples" not in vars(self):
                self._samples = make_snapshots(context, with_mean=True)
            model = self._model
            context.workers.display.begin("controllers")
            return make_controllers(context, model, self._samples)

    @cached_property
    def _results(self) -> dict[str, Any]:
        with self._working("evaluation") as context:
            controllers = self._controllers  # first, so that the snapshots include the mean sample
            context.workers.display.begin("evaluation")
            self._controllers = controllers = tuned_for_comparison(context, self._model, self._samples, controllers)
            make_results(context, self._model, controllers, self._samples)
            return ShownResults(context.workers.on_root(read_json, context.folder.results))

    def close(self) -> None:
        """Unlock the folder, and free the full model."""
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def run(
    case: CaseSource,
    folder: PathLike,
    *,
    overrides: Overrides = (),
    equation: EquationFactory | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    ranks_per_sample: int = 1,
) -> dict[str, Any]:
    """Every stage, as `spod run` does it. Returns the content of results.json, as a dict that shows as the ranking.

    `case`, `folder`, `overrides`, `equation`, `comm` and `ranks_per_sample` are those of `Study`.
    """
    with Study(
        case, folder, overrides=overrides, equation=equation, comm=comm, ranks_per_sample=ranks_per_sample
    ) as study:
        report = study.report()
        table = "" if in_notebook() else f"{study.evaluate()}\n"  # a notebook shows what is returned
        with audible():
            study._context.workers.say("%sThe report is %s", table, report)
        return study.evaluate()
