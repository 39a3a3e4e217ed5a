"""The full-order model of a case, for all values of mu."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import parse_mu
from spod_fenicsx.case.schema import Case
from spod_fenicsx.digest import key_of
from spod_fenicsx.errors import SpodError
from spod_fenicsx.fem.discretisation import Discretisation, EquationFactory
from spod_fenicsx.fem.disturbances import Disturbances
from spod_fenicsx.fem.linearisation import spectrum_at
from spod_fenicsx.fem.outputs import FullOutputs
from spod_fenicsx.fem.reduction.running_pod import RunningPod
from spod_fenicsx.fem.solvers.interface import SolverFactory
from spod_fenicsx.fem.solvers.newton import Newton
from spod_fenicsx.fem.system import FullSystem
from spod_fenicsx.optimal import Trajectory, simulate
from spod_fenicsx.optimal.model import Law
from spod_fenicsx.stack import MPI

__all__ = ["EquationFactory", "FullModel", "PartitionedModel"]

logger = logging.getLogger(__name__)

_DEVELOPING_ACCURACY = 1e-8


class FullModel(Discretisation):
    """The finite-element model of a case on `comm`. Every method is collective, and every rank holds whole states.

    `equation` builds the forms of a case with equation = "custom", and `solver` what solves with them.
    Use it in a `with` block, or `close` it.
    """

    def __init__(
        self,
        case: Case,
        comm: MPI.Intracomm = MPI.COMM_SELF,
        equation: EquationFactory | None = None,
        *,
        solver: SolverFactory = Newton,
    ) -> None:
        super().__init__(case, comm, equation, solver)
        self._factory = equation
        try:
            self.outputs, self.disturbances  # noqa: B018  (they refuse bad ones now)
        except SpodError:
            self.close()
            raise

    @cached_property
    def disturbances(self) -> Disturbances | None:
        return Disturbances(self) if self.case.disturbance else None

    @cached_property
    def outputs(self) -> FullOutputs:
        return FullOutputs(self)

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of the outputs, in their order."""
        return tuple(output.name for output in self.equation.outputs)

    @cached_property
    def running_pod(self) -> RunningPod:
        return RunningPod(self, self.outputs)

    @cached_property
    def _remembered_starts(self) -> dict[bytes, Array]:
        return {}

    @contextmanager
    def _own_solver(self) -> Iterator[None]:
        """For a result that is computed once and remembered. It neither uses the kept factors nor adds to them, so
        no digit of it, or of what follows, depends on when it was first asked for."""
        usual = self.newton
        with closing(self._solver(self.assembler, self.residual, self.boundary, self.case.solver)) as self.newton:
            try:
                yield
            finally:
                self.newton = usual

    @cached_property
    def _mean_steady(self) -> Array:
        with self._own_solver():
            return super()._mean_steady

    @cached_property
    def steady_fit(self) -> Array:
        with self._own_solver():
            return super().steady_fit

    def __repr__(self) -> str:
        sizes = f"{self.whole.dofs:,} dofs, {self.bounds.inputs} input(s), {self.case.parameters.count} parameter(s)"
        steps = f"{self.grid.steps:,} steps of {self.grid.dt:.4g}"
        return f"<FullModel: {self.case.equation} on {self.domain.data.summary}; {sizes}; {steps}>"

    def with_case(self, case: Case) -> Self:
        """The same kind of model, with the same forms and ranks, for another case, such as one with a finer mesh."""
        return type(self)(case, self.comm, self._factory, solver=self._solver)

    def at(self, mu: ArrayLike | None = None) -> FullSystem:
        """The system for one mu (zero by default), ready for `simulate` and `optimize`."""
        return FullSystem(self, self.outputs, self.running_pod, parse_mu(mu, self.case))

    def outputs_along(self, trajectory: Trajectory, mu: ArrayLike | None = None) -> Array:
        """(steps, len(output_names)): the outputs at the end of each step. Before the first, the control is zero."""
        system, controls = self.at(mu), trajectory.controls
        previous = np.vstack([0 * controls[:1], controls[:-1]])
        values = list(map(system.outputs, trajectory.states[1:], controls, previous))
        return np.reshape(values, (len(controls), len(self.output_names)))

    def eigenmodes(self, mu: Array, state: Array, count: int, *, adjoint: bool = False) -> tuple[Array, Array]:
        """The `count` rightmost eigenvalues of lambda E v = A v, the equation linearised at `state`, and the v.

        Both members of a pair count, the one of positive frequency first; a tiny mesh may have fewer than `count`.
        The vectors (dofs, count) are complex, admissible and of unit mass norm. With `adjoint` they solve
        lambda E w = A' w, so that w' E v = 0 (no conjugate) for different eigenvalues. The time step plays no part,
        a repeated eigenvalue is listed as often as it occurs, and each is checked by its residual.
        """
        found = spectrum_at(self, mu, state, count, adjoint=adjoint)
        if found.reach < np.inf and self.comm.rank == 0:
            logger.warning("Eigenvalues were searched only up to a size of %.3g, among undamped modes.", found.reach)
        return found.values, found.modes

    def initial_state(self, mu: ArrayLike | None = None) -> Array:
        """(dofs,): the start, plus the case's initial fields, developed for `initial.develop` without control."""
        values, initial = parse_mu(mu, self.case), self.case.initial
        if (known := self._remembered_starts.get(values.tobytes())) is not None:
            return known.copy()
        if not initial.develop:
            return self._undeveloped(values)
        steps = max(1, round(initial.develop / self.grid.dt))
        with self._own_solver():
            system, y0 = self.at(values), self._undeveloped(values)
            run = simulate(system, y0, self._stirring(system), steps=steps, accuracy=_DEVELOPING_ACCURACY)
        self._remembered_starts[values.tobytes()] = run.states[-1].copy()
        return run.states[-1].copy()

    def _stirring(self, system: FullSystem) -> Law | None:
        """No control, under the random disturbances."""
        if self.disturbances is None or not self.case.is_random:
            return None
        forcings = self.disturbances.realisation(int(key_of("develop", system.mu), 16), random_only=True)

        def law(k: int, y: Array) -> Array:
            system.disturb(next(forcings))
            return np.zeros(self.bounds.inputs)

        return law

    def _undeveloped(self, mu: Array) -> Array:
        data, steady = self.augmented(mu), self.case.initial.start == "steady"
        start = self.steady_state(mu) if steady else self.stokes[: self.dofs, : len(data)] @ data
        return start + self.admissible(self.initial_fields(mu))

    def forget(self) -> None:
        """Drop the kept factors and the reduced model built so far, for a cold start."""
        self.running_pod.clear()
        self.newton.clear()


class PartitionedModel(FullModel):
    """A `FullModel` in which each rank holds only the entries of a state that lie on its cells: see `Partition`."""

    _partitions = True
