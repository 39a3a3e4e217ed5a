"""The equation's forms, compiled, as functions of the vectors of a layout."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from functools import cached_property
from typing import Any, Self

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.compiler import compile_form
from spod_fenicsx.fem.equations.forms import element_of
from spod_fenicsx.fem.equations.interface import Equation, Form
from spod_fenicsx.fem.integrand import form_degree
from spod_fenicsx.fem.layout import Layout, Partition
from spod_fenicsx.fem.mesh import Domain
from spod_fenicsx.fem.scales import Scales, weighted


class Assembler:
    """Evaluates R(x) = rate E y - f(x) and its derivatives, for x = [y, multiplier], before boundary conditions.

    f leaves out the sources, which are constant vectors. Its `parameter_terms` are those of `set_parameters`.
    With `several_fields`, `equation` is the given one times the weights of `set_scales`.
    """

    def __init__(self, equation: Equation, domain: Domain, *, several_fields: bool = False) -> None:
        self.domain, self.comm = domain, domain.comm
        constraint = equation.constraint
        element = element_of(equation.element, domain)
        if constraint is not None:
            element = basix.ufl.mixed_element([element, element_of(constraint.element, domain)])
        self.space = fem.functionspace(domain.mesh, element)
        self.layout = Layout(self.space, constrained=constraint is not None)
        self.scales, width = Scales.plain(self.layout.width), self.layout.width
        self._field_weights = [fem.Constant(domain.mesh, 1.0) for _ in range(width * (several_fields and width > 1))]
        if self._field_weights:
            equation = weighted(equation, self.layout.state_space, self._field_weights)
        self.equation = equation
        self.point, self._weight = fem.Function(self.space), fem.Function(self.space)
        self._rate = fem.Constant(domain.mesh, 0.0)
        self._result = la.vector(self.space.dofmap.index_map, self.space.dofmap.index_map_bs)
        self.test, self.trial = (
            self._state(ufl.TestFunction(self.space)),
            self._state(ufl.TrialFunction(self.space)),
        )
        self.state = self._state(self.point)

        y, v = self.state, self.test
        residual = equation.mass(self._rate * y, v) - equation.dynamics(y, v)
        self._factors = {k: fem.Constant(domain.mesh, 0.0) for k, term in enumerate(equation.parameter_terms) if term}
        self.parameters = dict.fromkeys(self._factors, 0.0)
        for k, factor in self._factors.items():
            residual -= equation.parameter_terms[k](factor * y, v)  # type: ignore[misc]
        if equation.convection is not None:
            residual -= equation.convection(y, y, v)
        if constraint is not None:
            p, q = ufl.split(self.point)[1], ufl.TestFunctions(self.space)[1]
            residual -= constraint.form(v, p) + constraint.form(y, q)
        self._jacobian = ufl.derivative(residual, self.point)
        self._residual = self.compile(residual)
        self.jacobian_form = self.compile(self._jacobian)

    def on(self, partition: Partition) -> Self:
        """The same compiled forms and parameters, for the vectors of a partition."""
        other = copy(self)
        vars(other).pop("parameter_matrices", None)
        other.layout = partition
        return other

    def compile(self, form: Form) -> Any:
        return compile_form(form, self.comm)

    def set_scales(self, scales: Scales) -> None:
        """Before any matrix or vector is kept."""
        self.scales = scales
        for constant, weight in zip(self._field_weights, scales.weights, strict=False):
            constant.value = weight

    def set_parameters(self, mu: Array | None) -> None:
        """None is mu = 0."""
        for k, factor in self._factors.items():
            factor.value = self.parameters[k] = 0.0 if mu is None else float(mu[k])

    @contextmanager
    def at_mean_parameters(self) -> Iterator[None]:
        """mu = 0 during the block."""
        mu = np.array([self.parameters.get(k, 0.0) for k in range(len(self.equation.parameter_terms))])
        self.set_parameters(None)
        try:
            yield
        finally:
            self.set_parameters(mu)

    @cached_property
    def parameter_matrices(self) -> dict[int, sparse.csr_array]:
        """(size, size): what each entry of mu adds to df/dx, for those that add something."""
        terms = {k: term for k, term in enumerate(self.equation.parameter_terms) if term}
        return {k: self.matrix(self.compile(term(self.trial, self.test))) for k, term in terms.items()}

    def place(self, x: Array, rate: float = 0.0) -> None:
        """Set the point at which forms in `state` are evaluated."""
        np.take(x, self.layout.index, out=self.point.x.array, mode="clip")
        self._rate.value = rate

    def residual(self, x: Array, rate: float) -> Array:
        self.place(x, rate)
        return self.vector(self._residual)

    def transposed_jacobian_times(self, weight: Array) -> Array:
        """(dR/dx)' weight at the point of the last `place`."""
        np.take(weight, self.layout.index, out=self._weight.x.array, mode="clip")
        return self.vector(self._transposed_action)

    @cached_property
    def _transposed_action(self) -> Any:
        return self.compile(ufl.action(ufl.adjoint(self._jacobian), self._weight))

    @cached_property
    def dynamics_derivative(self) -> Any:
        """The compiled derivative of `dynamics` alone, without convection and constraint."""
        derivative = ufl.derivative(self.equation.dynamics(self.state, self.test), self.point)
        return self.compile(derivative + self.equation.mass(self._rate * self.trial, self.test))

    @cached_property
    def frozen_convection(self) -> Any:
        """The compiled convection(state, trial, test), or None."""
        convection = self.equation.convection
        return convection and self.compile(convection(self.state, self.trial, self.test))

    def vector(self, compiled: Any) -> Array:
        values = self._result.array
        values[:] = 0
        fem.assemble_vector(values, compiled)
        return self.layout.load(self._result)

    def matrix(self, compiled: Any) -> sparse.csr_array:
        return self.layout.matrix(fem.assemble_matrix(compiled))

    def state_matrix(self, compiled: Any) -> sparse.csr_array:
        """The block of a bilinear form that couples states, (dofs, dofs)."""
        size = self.layout.state_size
        return self.matrix(compiled)[:size, :size]

    def galerkin(
        self, compiled: Any, test: Array, trial: Array, points: Iterable[Array], precision: type = np.float64
    ) -> Array:
        """test' A(x) trial for a bilinear form A at each point x: (points, test columns, trial columns)."""
        index = self.layout.index
        test, trial = (self.layout.padded(columns)[index].astype(precision) for columns in (test, trial))
        local = fem.create_matrix(compiled)
        blocks = []
        for x in points:
            self.place(x)
            local.data[:] = 0
            fem.assemble_matrix(local, compiled)
            share = sparse.csr_array(local.to_scipy(ghosted=True), dtype=precision, copy=True)
            share.eliminate_zeros()
            share.resize(len(index), len(index))
            blocks.append(test.T @ (share @ trial))
        return self.comm.allreduce(np.array(blocks, dtype=float))

    @cached_property
    def is_quadratic(self) -> bool:
        return self._dynamics_degree <= 2

    @cached_property
    def has_linear_dynamics(self) -> bool:
        """Whether all that is not linear stands in `convection`."""
        return self._dynamics_degree <= 1

    @cached_property
    def _dynamics_degree(self) -> float:
        return form_degree(self.equation.dynamics(self.state, self.test), self.point)

    def _state(self, function: Any) -> Any:
        return function if self.equation.constraint is None else ufl.split(function)[0]
