"""A case in finite elements: all that does not depend on a run in time."""

import hashlib
from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import check_memory
from spod_fenicsx.case.expression import evaluate_profile
from spod_fenicsx.case.fields import Profile
from spod_fenicsx.case.rules import dimension_problems, unknown_outputs
from spod_fenicsx.case.schema import Case
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem import steady
from spod_fenicsx.fem.algebraic import Elimination, algebraic_entries, algebraic_problems
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.equations.additions import with_additions
from spod_fenicsx.fem.equations.boundary import boundary_data, nodal_values, node_points
from spod_fenicsx.fem.equations.boussinesq import boussinesq
from spod_fenicsx.fem.equations.burgers import burgers
from spod_fenicsx.fem.equations.forms import custom_equation, refuse
from spod_fenicsx.fem.equations.interface import Equation
from spod_fenicsx.fem.equations.navier_stokes import navier_stokes
from spod_fenicsx.fem.equations.overlaps import without_overlaps
from spod_fenicsx.fem.equations.soundness import matrix_problems, source_problems
from spod_fenicsx.fem.layout import Partition
from spod_fenicsx.fem.mesh import Domain, load_domain
from spod_fenicsx.fem.residual import Residual, residual_of
from spod_fenicsx.fem.sizing import find_scales
from spod_fenicsx.fem.solvers.interface import Solver, SolverFactory
from spod_fenicsx.optimal import Bounds, TimeGrid
from spod_fenicsx.stack import MPI

type EquationFactory = Callable[[Domain], Equation]

BUILTIN_EQUATIONS = {"burgers": burgers, "navier-stokes": navier_stokes, "boussinesq": boussinesq}


class Discretisation:
    """The matrices, liftings, steady states and solver of a case. Methods are collective.

    States are those of `layout`, and `dofs` is their length. If that is a partition, `whole` is the same case with
    whole states; it assembles a matrix or sets up a solver only when it is asked for one.
    """

    _partitions = False
    whole: Any  # of this class

    def __init__(
        self, case: Case, comm: MPI.Intracomm, equation: EquationFactory | None, solver: SolverFactory
    ) -> None:
        self.case, self.comm = case, comm
        self.domain = load_domain(case.mesh, comm, case.boundary)
        if problems := list(dimension_problems(case, self.domain.dimension)):
            raise InputError("\n  ".join([f"The mesh has {self.domain.dimension} dimension(s).", *problems]))
        disjoint = without_overlaps(case, self.domain.data)
        self.equation = forms = with_additions(_equation_of(disjoint, self.domain, equation), self.domain, disjoint)
        refuse(list(_output_problems(case, forms)))
        self._viscosity = case.viscosity_terms()
        self.assembler = assembler = Assembler(forms, self.domain, several_fields=case.equation != "navier-stokes")
        self.layout = assembler.layout
        self.dofs = self.layout.state_size
        check_memory(case, self.layout.size)
        self.grid = TimeGrid(case.time.end / case.time.steps, case.time.steps, case.time.scheme)
        self.bounds = _bounds(case, len(forms.controls) + sum(len(d.control_modes) for d in forms.dirichlet))
        self.parameters = _parameters_in_dynamics(case, forms)
        self.boundary = boundary_data(assembler, self.parameters, self.bounds.inputs)
        self._solver, self.whole = solver, self
        # The components that have boundary values.
        self.held = np.isin(
            range(self.layout.width), self.layout.components[self.boundary.dofs[self.boundary.dofs < self.dofs]]
        )
        self.scales = find_scales(self)
        assembler.set_scales(self.scales)
        forms = assembler.equation
        self.sources = np.zeros((self.layout.size, self.boundary.values.shape[1]))
        for column, form in [*enumerate([forms.source, *forms.loads]), *enumerate(forms.controls, 1 + self.parameters)]:
            if form is not None:
                self.sources[:, column] = assembler.vector(assembler.compile(form(assembler.test)))
        controls = range(1 + self.parameters, 1 + self.parameters + len(forms.controls))
        # The entries of fields that have no time derivative, and what computes them from the others.
        self.algebraic, self._elimination = np.zeros(self.dofs, dtype=bool), None
        if equation is not None:
            self.algebraic = algebraic_entries(self.mass, self.layout.width)
            refuse(list(self._problems(controls)))
            if self.algebraic.any():
                assembler.place(np.zeros(self.layout.size))
                self._elimination = Elimination(
                    assembler.matrix(assembler.jacobian_form), self.algebraic, self.boundary
                )
        elif not all(self.sources[:, column].any() for column in controls):
            raise InputError("An actuator's force or a control mode is zero all over the mesh. Move or widen it.")
        # DEIM picks its points among all, and a rank without cells has nothing to hold.
        cells = self.domain.mesh.topology.index_map(self.domain.dimension).size_local
        divisible = assembler.is_quadratic and self._elimination is None
        if self._partitions and comm.size > 1 and divisible and comm.allreduce(cells, op=min):
            self._partition()
        self.newton  # noqa: B018  (it refuses bad options now)

    def _partition(self) -> None:
        self.space_fingerprint  # noqa: B018
        for name in ("mass", "state_cost", "given_target"):
            vars(self).pop(name, None)
        self.whole = copy(self)
        self.whole.whole = self.whole
        self.layout = partition = Partition(self.layout)
        self.assembler, self.boundary = self.assembler.on(partition), self.boundary.on(partition)
        self.dofs, self.sources = partition.state_size, partition.share(self.sources)

    @cached_property
    def mass(self) -> sparse.csr_array:
        """The inner product of states. Each field counts with its weight in `scales`."""
        return self._state_matrix(self.assembler.equation.mass)

    @cached_property
    def state_cost(self) -> sparse.csr_array:
        if self.case.cost.state == "none":
            return sparse.csr_array((self.dofs, self.dofs))
        return self._state_matrix(self.equation.cost)

    def _state_matrix(self, form: Callable[..., Any]) -> sparse.csr_array:
        assembler = self.assembler
        return assembler.state_matrix(assembler.compile(form(assembler.trial, assembler.test)))

    @cached_property
    def residual(self) -> Residual:
        return residual_of(self.assembler, self.mass)

    @cached_property
    def newton(self) -> Solver:
        return self._solver(self.assembler, self.residual, self.boundary, self.case.solver)

    @cached_property
    def states_in_memory(self) -> int:
        """How many states solver.memory holds. A longer trajectory is checkpointed on disk."""
        return int(1e9 * self.case.solver.memory / (8 * self.comm.allreduce(self.dofs, op=max)))

    def norms(self, columns: Array) -> Array:
        """The mass norm of each of the columns (dofs, count)."""
        return np.sqrt(self.layout.sum(np.einsum("ij,ij->j", columns, self.mass @ columns)))

    def _problems(self, controls: range) -> Iterator[str]:
        moving = np.flatnonzero(~self.algebraic | self.algebraic.all())
        yield from matrix_problems("mass", self.mass[moving][:, moving], semidefinite=False)
        if len(moving) < self.dofs:
            if self.mass[self.algebraic].count_nonzero() or self.mass[:, self.algebraic].count_nonzero():
                yield "`mass` couples a component to others, but not to itself. Check its indices."
            yield from algebraic_problems(self.assembler, self.algebraic)
        yield from matrix_problems("cost", self._state_matrix(self.equation.cost), semidefinite=True)
        yield from source_problems(self.sources, controls, self.boundary.dofs)
        try:
            self.initial_fields(np.full(self.case.parameters.count, 0.1 * self.case.parameters.scale))
        except InputError as error:
            yield f"The initial state cannot be built. {error}"

    @property
    def coordinates(self) -> Array:
        """(dofs, dimension): where each entry of a state lies. A vector's components alternate."""
        return self.layout.coordinates

    @cached_property
    def space_fingerprint(self) -> str:
        return hashlib.sha256(f"{self.domain.data.fingerprint} {self.dofs}".encode()).hexdigest()[:16]

    def augmented(self, mu: Array) -> Array:
        """[1, mu], without a mu that only sets the initial state."""
        return np.concatenate([[1.0], mu[: self.parameters]])

    def set_parameters(self, mu: Array | None) -> None:
        """Make the residual that of this mu, or for None that of mu = 0. Whatever solves calls this first."""
        if mu is not None and len(self._viscosity) > 1 and (viscosity := self.augmented(mu) @ self._viscosity) <= 0:
            raise InputError(f"At mu = {mu.tolist()} the viscosity is {viscosity:.3g}. Keep it positive.")
        self.assembler.set_parameters(mu)

    @cached_property
    def stokes(self) -> Array:
        """(size, 1 + parameters + inputs): the boundary data, extended by the steady equation linearised at rest.

        At rest each field is at its level in `scales`, which is zero unless its values lie far from that.
        """
        if not self.whole.boundary.values.any():
            return self._completed_lifting(np.zeros_like(self.sources))
        self.set_parameters(None)
        rest, values, sources = self._levels(), self.boundary.values.copy(), None
        if (self.scales.levels * self.held).any():
            values[:, 0] -= rest[self.boundary.dofs]
            sources = np.zeros_like(self.sources)
            sources[:, 0] = -self.residual(rest, 0.0)
        extended = self.newton.extend(rest, values, sources)
        extended[:, 0] += self._levels(self.held)
        return self._completed_lifting(extended)

    def _completed_lifting(self, columns: Array) -> Array:
        """In place. Sources in the equation of a field without a time derivative move that field at once."""
        if self._elimination is not None:
            loads = self.sources.copy()
            loads[:, 0] -= self.assembler.residual(np.zeros(self.layout.size), 0.0)
            columns[: self.dofs] = self._elimination(columns[: self.dofs], loads[: self.dofs])
        return columns

    def completed(self, changes: Array) -> Array:
        """Changes of the state (dofs, ...), in which the fields without a time derivative follow from the others."""
        return changes if self._elimination is None else self._elimination(changes)

    def _levels(self, chosen: Array | bool = True) -> Array:
        """(size,): the level of each chosen component, and zero elsewhere."""
        return self.layout.padded((self.scales.levels * chosen)[self.layout.components])

    @cached_property
    def _mean_steady(self) -> Array:
        return steady.at_mean(self)

    @cached_property
    def lifting(self) -> Array:
        """(dofs, 1 + parameters + inputs): y - lifting @ [1, mu, u] meets homogeneous boundary conditions.

        These are Stokes flows, unless the cost is the distance to the steady state, or weighs outputs alone on runs
        that start from it. Then the columns of [1, mu] are `steady_fit`, which puts that state near z = 0.
        """
        lifting, state = self.stokes[: self.dofs].copy(), self.case.cost.state
        if state == "steady-distance" or (state == "none" and self.case.initial.start == "steady"):
            lifting[:, : 1 + self.parameters] = self.steady_fit
        else:
            lifting[:, 0] += self._levels(~self.held)[: self.dofs]
        return self._completed_lifting(lifting)

    @cached_property
    def steady_fit(self) -> Array:
        """(dofs, 1 + parameters): the affine function of mu that is nearest to the steady state, in the mean square."""
        return steady.affine_fit(self, self._mean_steady[: self.dofs])

    @cached_property
    def given_target(self) -> Array:
        """(dofs,): the field cost.target, or zero."""
        target = self.case.cost.target
        return self.layout.part(self.whole.interpolate(target)) if target else np.zeros(self.dofs)

    def steady_state(self, mu: Array, u: ArrayLike | None = None, guess: Array | None = None) -> Array:
        """The steady state (dofs,) under the constant control u (zero by default).

        Newton's method starts from the state `guess`. Without one, the state is continued from mu = 0 and u = 0.
        """
        control = np.zeros(self.bounds.inputs) if u is None else np.ravel(u)
        if len(control) != self.bounds.inputs:
            raise InputError(f"u has {len(control)} entries. Give {self.bounds.inputs}, one for each control input.")
        data = np.concatenate([self.augmented(mu), control])
        x = steady.continued(self, self._mean_steady, data) if guess is None else steady.near(self, guess, data)
        return x[: self.dofs].copy()

    def initial_fields(self, mu: Array) -> Array:
        """What the case's `initial` and the equation's add to the start, by nodal interpolation."""
        if self.whole is not self:  # an error in a field then reaches all ranks
            return self.layout.part(self.whole.initial_fields(mu))
        added = self._initial_modes @ np.concatenate([[1.0], mu])[: self._initial_modes.shape[1]]
        if self.equation.initial is not None:
            added += nodal_values(self.layout.width, self.equation.initial(node_points(self.layout), mu), self.dofs)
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
        """The field with zero on the Dirichlet boundary, `completed`, and for a flow made divergence-free."""
        if self.equation.constraint is not None and self.layout.sum(field.any()):
            self.set_parameters(None)
            return self.completed(self.newton.project(self.mass @ field, self.grid.dt))
        result = self.layout.padded(field)
        result[self.boundary.dofs] = 0
        return self.completed(self.boundary.ties.spread(result)[: self.dofs])

    def homogeneous(self, states: Array, controls: Array, mu: Array) -> Array:
        """(dofs, times): states (times, dofs) less their lifting. The first state belongs to u = 0."""
        split = 1 + self.parameters
        result = states - self.lifting[:, :split] @ self.augmented(mu)
        result[1:] -= controls @ self.lifting[:, split:].T
        result[:, self.boundary.dofs[self.boundary.dofs < self.dofs]] = 0
        return result.T

    def close(self) -> None:
        """Free the PETSc objects now; left to the garbage collector, they can deadlock ranks."""
        for model in {self, self.whole}:
            if "newton" in vars(model):
                model.newton.close()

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


def _output_problems(case: Case, equation: Equation) -> Iterator[str]:
    names = [output.name for output in equation.outputs]
    yield from (f"Two outputs are named {name!r}. Rename one." for name in names if names.count(name) > 1)
    yield from unknown_outputs(case, names)


def _bounds(case: Case, inputs: int) -> Bounds:
    limits = []
    for given, default in ((case.control.lower, -np.inf), (case.control.upper, np.inf)):
        if given is not None and len(given) not in (1, inputs):
            raise InputError(f"control.lower and control.upper need 1 or {inputs} numbers, not {len(given)}.")
        limits.append(np.full(inputs, default if given is None else given, dtype=float))
    return Bounds(*limits)


def _parameters_in_dynamics(case: Case, equation: Equation) -> int:
    modes = [entry.parameter_modes for entry in equation.dirichlet]
    used = max(map(len, [equation.loads, equation.parameter_terms, *modes]))
    if used > case.parameters.count:
        raise InputError(f"The equation has {used} parameter modes. Set parameters.count to at least that.")
    return case.parameters.count if used else 0
