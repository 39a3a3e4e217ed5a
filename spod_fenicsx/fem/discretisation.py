"""A case in finite elements: all that does not depend on a run in time."""

import hashlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import check_memory
from spod_fenicsx.case.expression import evaluate_profile
from spod_fenicsx.case.schema import Case, Profile
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.equations.boundary import boundary_data, nodal_values, node_points
from spod_fenicsx.fem.equations.burgers import burgers
from spod_fenicsx.fem.equations.forms import custom_equation, refuse
from spod_fenicsx.fem.equations.interface import Equation
from spod_fenicsx.fem.equations.navier_stokes import navier_stokes
from spod_fenicsx.fem.equations.soundness import matrix_problems, source_problems
from spod_fenicsx.fem.mesh import Domain, load_domain
from spod_fenicsx.fem.residual import residual_of
from spod_fenicsx.fem.solvers.eigenvalues import rightmost
from spod_fenicsx.fem.solvers.interface import SolverFactory
from spod_fenicsx.fem.solvers.steady import continuation
from spod_fenicsx.optimal import Bounds, TimeGrid
from spod_fenicsx.stack import MPI

type EquationFactory = Callable[[Domain], Equation]

BUILTIN_EQUATIONS = {"burgers": burgers, "navier-stokes": navier_stokes}


class Discretisation:
    """The matrices, liftings, steady states and solver of a case. Methods are collective, and states are whole."""

    def __init__(
        self, case: Case, comm: MPI.Intracomm, equation: EquationFactory | None, solver: SolverFactory
    ) -> None:
        self.case, self.comm = case, comm
        self.domain = load_domain(case.mesh, comm)
        self.equation = forms = _equation_of(case, self.domain, equation)
        self.assembler = assembler = Assembler(forms, self.domain)
        self.layout = assembler.layout
        self.dofs = self.layout.state_size
        check_memory(case, self.layout.size)
        self.grid = TimeGrid(case.time.end / case.time.steps, case.time.steps, case.time.scheme)
        self.bounds = _bounds(case, len(forms.controls) + sum(len(d.control_modes) for d in forms.dirichlet))
        self.parameters = _parameters_in_dynamics(case, forms)
        self.boundary = boundary_data(assembler, self.parameters, self.bounds.inputs)
        self.mass = assembler.state_matrix(assembler.compile(forms.mass(assembler.trial, assembler.test)))
        self.state_cost = assembler.state_matrix(assembler.compile(forms.cost(assembler.trial, assembler.test)))
        self.sources = np.zeros((self.layout.size, self.boundary.values.shape[1]))
        for column, form in [*enumerate(forms.loads, 1), *enumerate(forms.controls, 1 + self.parameters)]:
            self.sources[:, column] = assembler.vector(assembler.compile(form(assembler.test)))
        if equation is not None:
            refuse(list(self._problems()))
        self.residual = residual_of(assembler, self.mass)
        self.newton = solver(assembler, self.residual, self.boundary.dofs, case.solver)

    def _problems(self) -> Iterator[str]:
        yield from matrix_problems("mass", self.mass, semidefinite=False)
        yield from matrix_problems("cost", self.state_cost, semidefinite=True)
        controls = range(1 + self.parameters, 1 + self.parameters + len(self.equation.controls))
        yield from source_problems(self.sources, controls, self.boundary.dofs)
        try:
            self.initial_fields(np.full(self.case.parameters.count, 0.1 * self.case.parameters.scale))
        except InputError as error:
            yield f"The initial state cannot be built. {error}"

    @property
    def coordinates(self) -> Array:
        """(dofs, 2): where each entry of a state lies. A vector's components alternate."""
        return self.layout.coordinates

    @cached_property
    def space_fingerprint(self) -> str:
        return hashlib.sha256(f"{self.domain.data.fingerprint} {self.dofs}".encode()).hexdigest()[:16]

    def augmented(self, mu: Array) -> Array:
        """[1, mu], without a mu that only sets the initial state."""
        return np.concatenate([[1.0], mu[: self.parameters]])

    @cached_property
    def stokes(self) -> Array:
        """(size, 1 + parameters + inputs): the boundary data, extended by the steady equation linearised at zero."""
        if not self.boundary.values.any():
            return np.zeros_like(self.sources)
        return self.newton.extend(np.zeros(self.layout.size), self.boundary.values)

    @cached_property
    def _mean_steady(self) -> Array:
        data = np.eye(self.sources.shape[1])[0]
        return continuation(self._solve_steady, np.zeros(self.layout.size), 0 * data, data, self.stokes[:, 0])

    def _solve_steady(self, guess: Array, data: Array, newton_steps: int = 8) -> Array:
        x = guess.copy()
        x[self.boundary.dofs] = self.boundary.values @ data
        return self.newton.solve(x, 0.0, self.sources @ data, 1e-11, newton_steps=newton_steps)

    @cached_property
    def lifting(self) -> Array:
        """(dofs, 1 + parameters + inputs): y - lifting @ [1, mu, u] meets homogeneous boundary conditions.

        These are Stokes flows, unless the cost is the distance to the steady state: then the columns of
        [1, mu] are that state and its derivatives, which puts the target at z = 0.
        """
        lifting = self.stokes[: self.dofs].copy()
        if self.case.cost.state == "steady-distance":
            columns = slice(1, 1 + self.parameters)
            lifting[:, 0] = self._mean_steady[: self.dofs]
            slopes = self.newton.extend(self._mean_steady, self.boundary.values[:, columns], self.sources[:, columns])
            lifting[:, columns] = slopes[: self.dofs]
        return lifting

    def steady_state(self, mu: Array, u: ArrayLike | None = None, guess: Array | None = None) -> Array:
        """The steady state (dofs,) under the constant control u (zero by default).

        Newton's method starts from the state `guess`. Without one, the state is continued from mu = 0 and u = 0.
        """
        control = np.zeros(self.bounds.inputs) if u is None else np.ravel(u)
        if len(control) != self.bounds.inputs:
            raise InputError(f"u has {len(control)} entries. Give {self.bounds.inputs}, one for each control input.")
        data = np.concatenate([self.augmented(mu), control])
        if guess is not None:
            try:
                return self._solve_steady(self.layout.padded(guess), data, 25)[: self.dofs]
            except NumericalError:
                raise NumericalError("No steady state was found near the guess. Give a closer one, or none.") from None
        x, origin = self._mean_steady, np.eye(len(data))[0]
        if data[1:].any():
            x = continuation(self._solve_steady, x, origin, data, self.stokes @ (data - origin))
        return x[: self.dofs].copy()

    def eigenmodes(self, mu: Array, state: Array, count: int, *, adjoint: bool = False) -> tuple[Array, Array]:
        """The `count` rightmost eigenvalues of lambda E v = A v, the equation linearised at `state`, and the v.

        Both members of a pair count, the one of positive frequency first; a tiny mesh may have fewer than `count`.
        The vectors (dofs, count) are complex, admissible and of unit mass norm. With `adjoint` they solve
        lambda E w = A' w, so that w' E v = 0 (no conjugate) for different eigenvalues. Frequencies far above
        1 / dt, which the time steps do not resolve either, may be missed. mu enters through the state alone.
        """
        if count < 1:
            raise InputError(f"{count} eigenvalues cannot be computed. Ask for at least one.")
        x, shift = self.layout.padded(state), 1 / self.grid.dt
        self.assembler.place(x)
        operator = -self.assembler.matrix(self.assembler.jacobian_form)
        if adjoint:
            operator = operator.T.tocsr()
        inverse = self.newton.inverse(x, shift, transposed=adjoint)
        return rightmost(operator, self.mass, self.boundary.dofs, self.layout, inverse, shift, count)

    def initial_fields(self, mu: Array) -> Array:
        """What the case's `initial` and the equation's add to the start, by nodal interpolation."""
        added = self._initial_modes @ np.concatenate([[1.0], mu])[: self._initial_modes.shape[1]]
        if self.equation.initial is not None:
            added += nodal_values(self.layout, self.equation.initial(node_points(self.layout), mu), self.dofs)
        return added

    @cached_property
    def _initial_modes(self) -> Array:
        initial = self.case.initial
        fields = [self.interpolate(initial.mean) if initial.mean else np.zeros(self.dofs)]
        if initial.parameter_mode:
            fields += [self.interpolate(initial.parameter_mode, k + 1) for k in range(self.case.parameters.count)]
        return np.column_stack(fields)

    def interpolate(self, profile: Profile, k: int | None = None) -> Array:
        """(dofs,): the nodal values of a case's expressions."""
        if len(profile) != self.layout.width:
            raise InputError(
                f"{list(profile)} has {len(profile)} component(s). Give {self.layout.width}, as the state has."
            )
        return evaluate_profile(profile, node_points(self.layout).T, k).ravel()

    def admissible(self, field: Array) -> Array:
        """The field with zero on the Dirichlet boundary and, for a flow, projected to be divergence-free."""
        if self.equation.constraint is not None and field.any():
            return self.newton.project(self.mass @ field, self.grid.dt)
        result = self.layout.padded(field)
        result[self.boundary.dofs] = 0
        return result[: self.dofs]

    def homogeneous(self, states: Array, controls: Array, mu: Array) -> Array:
        """(dofs, times): states (times, dofs) less their lifting. The first state belongs to u = 0."""
        split = 1 + self.parameters
        result = states - self.lifting[:, :split] @ self.augmented(mu)
        result[1:] -= controls @ self.lifting[:, split:].T
        result[:, self.boundary.dofs[self.boundary.dofs < self.dofs]] = 0
        return result.T

    def close(self) -> None:
        """Free the PETSc objects now; left to the garbage collector, they can deadlock ranks."""
        self.newton.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _equation_of(case: Case, domain: Domain, factory: EquationFactory | None) -> Equation:
    if (case.equation == "custom") != (factory is not None):
        raise InputError(
            'A case with equation = "custom" needs its forms, and only such a case takes them: '
            "run it from your script with spod_fenicsx.run(case, folder, equation=your_function)."
        )
    return custom_equation(factory, domain) if factory else BUILTIN_EQUATIONS[case.equation](domain, case)


def _bounds(case: Case, inputs: int) -> Bounds:
    if inputs == 0:
        raise InputError("The equation has no control input. Add a form to `controls` or a Dirichlet control mode.")
    limits = []
    for given, default in ((case.control.lower, -np.inf), (case.control.upper, np.inf)):
        if given is not None and len(given) not in (1, inputs):
            raise InputError(f"control.lower and control.upper need 1 or {inputs} numbers, not {len(given)}.")
        limits.append(np.full(inputs, default if given is None else given, dtype=float))
    return Bounds(*limits)


def _parameters_in_dynamics(case: Case, equation: Equation) -> int:
    used = max([len(equation.loads), *(len(entry.parameter_modes) for entry in equation.dirichlet)])
    if used > case.parameters.count:
        raise InputError(f"The equation has {used} parameter modes. Set parameters.count to at least that.")
    return case.parameters.count if used else 0
