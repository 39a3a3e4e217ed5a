"""R(x) = rate E y - f(x) and its derivatives, as the solvers need them: assembled, or from cached data."""

from functools import cached_property
from typing import Protocol

import numpy as np
from dolfinx import fem, la
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.convection import Convection


class Residual(Protocol):
    """Of the values x = [y, multiplier], before boundary conditions."""

    convection: Convection | None

    def __call__(self, x: Array, rate: float) -> Array: ...

    def transposed_action(self, x: Array, rate: float, weight: Array) -> Array:
        """(dR/dx)' weight."""

    def jacobian_entries(self) -> tuple[Array, Array]:
        """Rows and columns of dR/dx; repeated entries add up. For one rank."""

    def jacobian_values(self, x: Array, rate: float) -> Array:
        """The values of those entries."""


def residual_of(assembler: Assembler, mass: sparse.csr_array) -> Residual:
    """The cached residual where the equation allows it and it reproduces DOLFINx's, else the assembled one."""
    assembled = AssembledResidual(assembler)
    layout = assembler.layout
    if (assembler.comm.size > 1 and not layout.partitioned) or not assembler.has_linear_dynamics:
        return assembled
    try:
        cached = CachedResidual(assembler, mass)
    except NotImplementedError:
        return assembled
    x = np.random.default_rng(0).standard_normal(layout.size)
    expected = assembled(x, 1.0)
    return cached if layout.norm(cached(x, 1.0) - expected) <= 1e-12 * layout.norm(expected) else assembled


class AssembledResidual:
    """Any equation, on any number of ranks."""

    convection: Convection | None = None

    def __init__(self, assembler: Assembler) -> None:
        self.assembler = assembler

    def __call__(self, x: Array, rate: float) -> Array:
        return self.assembler.residual(x, rate)

    def transposed_action(self, x: Array, rate: float, weight: Array) -> Array:
        self.assembler.place(x, rate)
        return self.assembler.transposed_jacobian_times(weight)

    @cached_property
    def _matrix(self) -> la.MatrixCSR:
        return fem.create_matrix(self.assembler.jacobian_form)

    def jacobian_entries(self) -> tuple[Array, Array]:
        matrix = self._matrix
        index = self.assembler.layout.index.reshape(-1, matrix.block_size[0])
        rows = index.repeat(np.diff(matrix.indptr), axis=0)
        rows, columns = np.broadcast_arrays(rows[:, :, None], index[matrix.indices, None])
        return rows.ravel(), columns.ravel()

    def jacobian_values(self, x: Array, rate: float) -> Array:
        self.assembler.place(x, rate)
        self._matrix.data[:] = 0
        fem.assemble_matrix(self._matrix, self.assembler.jacobian_form)
        return self._matrix.data


class CachedResidual:
    """R(x) = R(0) + (rate E + K(mu)) x - c(x, x, .), where all that is not linear is the convection c."""

    def __init__(self, assembler: Assembler, mass: sparse.csr_array) -> None:
        form, layout = assembler.equation.convection, assembler.layout
        self.convection = None if form is None else Convection(form, layout)
        self.at_rest = assembler.residual(np.zeros(layout.size), 0.0)
        padded = mass.copy()
        padded.resize(layout.size, layout.size)
        self._assembler, slopes = assembler, [-matrix for matrix in assembler.parameter_matrices.values()]
        terms = [assembler.matrix(assembler.jacobian_form), padded, *slopes]
        self._pattern = sparse.csr_array(sum(map(abs, terms)))
        self._pattern.sum_duplicates()
        entries = self._pattern.tocoo().coords
        self._terms = np.array([term[entries] for term in terms])
        self._matrices: dict[tuple[float, ...], tuple[sparse.csr_array, sparse.csc_array]] = {}

    def _linear(self, rate: float) -> tuple[sparse.csr_array, sparse.csc_array]:
        # Outputs ask for rate = 0 between the time steps, so the matrices of the last few rates are kept.
        factors = (1.0, rate, *self._assembler.parameters.values())
        if factors not in self._matrices:
            pattern = self._pattern
            matrix = sparse.csr_array((factors @ self._terms, pattern.indices, pattern.indptr), pattern.shape)
            self._matrices = dict([*self._matrices.items(), (factors, (matrix, matrix.T))][-3:])
        return self._matrices[factors]

    def linear_terms(self, rate: float) -> tuple[sparse.csr_array, dict[int, sparse.csr_array]]:
        """rate E + K(0), and dK/dmu_k by k."""
        with self._assembler.at_mean_parameters():
            return self._linear(rate)[0], {k: -matrix for k, matrix in self._assembler.parameter_matrices.items()}

    def __call__(self, x: Array, rate: float) -> Array:
        result = self._linear(rate)[0] @ x + self.at_rest
        if self.convection is not None:
            self.convection.subtract(np.ascontiguousarray(x), result)
        return result

    def transposed_action(self, x: Array, rate: float, weight: Array) -> Array:
        result = self._linear(rate)[1] @ weight
        if self.convection is not None:
            self.convection.subtract_transposed(x, weight, result)
        return result

    def jacobian_entries(self) -> tuple[Array, Array]:
        linear = self._pattern.tocoo()
        rows, columns = self.convection.derivative_entries() if self.convection else (linear.row[:0], linear.col[:0])
        return np.concatenate([linear.row, rows]), np.concatenate([linear.col, columns])

    def jacobian_values(self, x: Array, rate: float) -> Array:
        linear = self._linear(rate)[0].data
        return np.concatenate([linear, self.convection.derivative_values(-x)]) if self.convection else linear
