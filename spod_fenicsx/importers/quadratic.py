"""A user's own system E dy/dt = A y + F (y kron y) + B u + f, with the running cost y'Qy + u'Ru."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spod_fenicsx import __version__
from spod_fenicsx.arrays import Array
from spod_fenicsx.definiteness import is_definite
from spod_fenicsx.errors import InputError
from spod_fenicsx.importers.matrix_files import MatrixLike, dense, read_matrix
from spod_fenicsx.optimal import Bounds, TimeGrid
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.linear import affine_tensor

_MOST_MODES = 500  # a tensor of 1 GB


def quadratic_model(
    A: MatrixLike,
    B: MatrixLike,
    *,
    dt: float,
    steps: int,
    F: MatrixLike | None = None,
    f: MatrixLike | None = None,
    E: MatrixLike | None = None,
    Q: MatrixLike | None = None,
    R: MatrixLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    scheme: str = "implicit-euler",
) -> ReducedModel:
    """A small system as it is, with z = y, over `steps` steps of `dt`, and with lower <= u <= upper.

    F is (n, n * n) or (n, n, n), with F[i, j, k] y_j y_k; an SDRE freezes y_j. E and R default to the
    identity and Q to E; a number is that multiple of the identity. Any matrix may be sparse, or a file.
    """
    system = QuadraticSystem.read(A, B, F, f, E, Q, R)
    grid, bounds = time_grid(dt, steps, scheme), control_bounds(lower, upper, system.B.shape[1])
    require_small(len(system.B))
    identity = np.eye(len(system.B))
    return system.projected(identity, np.linalg.inv(system.E.toarray()), identity, grid, bounds)


@dataclass(frozen=True)
class QuadraticSystem:
    """Checked matrices: A, E, Q (n, n) and F (n, n * n) sparse; B (n, inputs), f (n,) and R dense."""

    A: Any
    B: Array
    F: Any
    f: Array
    E: Any
    Q: Any
    R: Array

    @classmethod
    def read(cls, A: Any, B: Any, F: Any, f: Any, E: Any, Q: Any, R: Any) -> Self:
        A = read_matrix(A, "A")
        n = A.shape[0] if A.ndim else 1
        A, B = _square(A, "A", n), _columns(B, "B", n)
        f = np.zeros((n, 1)) if f is None else _columns(f, "f", n)
        _require_shape(f, "f", (n, 1))
        F = sparse.coo_array((n, n * n)) if F is None else read_matrix(F, "F")
        F = F.reshape((n, n * n)) if F.shape == (n, n, n) or np.prod(F.shape) == n == 1 else F
        _require_shape(F, "F", (n, n * n))
        E = _weight(E, "E", n)
        Q = E if Q is None else _weight(Q, "Q", n, semidefinite=True)
        return cls(A, B, sparse.coo_array(F), f[:, 0], E, Q, _weight(R, "R", B.shape[1]).toarray())

    def projected(self, basis: Array, test: Array, projector: Array, grid: TimeGrid, bounds: Bounds) -> ReducedModel:
        """The model of y = basis @ z, where test (modes, n) has test @ E @ basis = I."""
        (n, modes), inputs = basis.shape, bounds.inputs
        z, u, width = slice(1, 1 + modes), slice(1 + modes, None), 1 + modes + inputs
        dynamics = affine_tensor(test @ np.column_stack([self.f, self.A @ basis, self.B]))
        dynamics, cost = np.ascontiguousarray(dynamics) if self.F.nnz else dynamics, np.zeros((width, width))
        convecting, convected = np.divmod(self.F.col.astype(np.int64), n)
        for j in range(modes if self.F.nnz else 0):
            frozen = sparse.csr_array((self.F.data * basis[convecting, j], (self.F.row, convected)), shape=(n, n))
            dynamics[:, 1 + j, z] = test @ (frozen @ basis)
        cost[z, z], cost[u, u] = basis.T @ (self.Q @ basis), self.R
        return ReducedModel(
            dynamics=dynamics,
            cost=(cost + cost.T) / 2,
            basis=basis,
            projector=np.ascontiguousarray(projector),
            lifting=np.zeros((n, 1 + inputs)),
            control_shares=np.zeros((modes, inputs)),
            singular_values=np.zeros(0),
            coordinates=np.zeros((n, 0)),
            components=np.zeros(n, dtype=int),
            initial_state=np.zeros(n),
            grid=grid,
            bounds=bounds,
            provenance={"versions": {"spod_fenicsx": __version__}},
        )


def require_small(modes: int) -> None:
    if modes > _MOST_MODES:
        raise InputError(
            f"A reduced model can have {_MOST_MODES} states, not {modes}. Use model_from_matrices with a smaller size."
        )


def time_grid(dt: Any, steps: Any, scheme: str) -> TimeGrid:
    if not (isinstance(dt, Real) and 0 < float(dt) < np.inf and isinstance(steps, Integral) and int(steps) > 0):
        raise InputError(f"dt must be a positive number and steps a positive whole one, not {dt!r} and {steps!r}.")
    if scheme not in ("implicit-euler", "bdf2"):
        raise InputError(f"There is no scheme {scheme!r}. Choose implicit-euler or bdf2.")
    return TimeGrid(float(dt), int(steps), scheme)


def control_bounds(lower: Any, upper: Any, inputs: int) -> Bounds:
    try:
        low, high = (
            np.full(inputs, default if given is None else given, dtype=float)
            for given, default in ((lower, -np.inf), (upper, np.inf))
        )
    except (TypeError, ValueError):
        raise InputError(f"lower and upper must each be one number, or {inputs}: one for each input.") from None
    if not (low < high).all():
        raise InputError(f"lower must lie below upper, but they are {low} and {high}.")
    return Bounds(low, high)


def _require_shape(matrix: Any, name: str, shape: tuple[int, ...]) -> None:
    if matrix.shape != shape:
        raise InputError(
            f"{name} is shaped {matrix.shape}, and the system needs {shape}. Check its size and orientation."
        )


def _square(matrix: Any, name: str, n: int) -> Any:
    matrix = matrix.reshape((1, 1)) if np.prod(matrix.shape) == 1 else matrix
    _require_shape(matrix, name, (n, n))
    return sparse.csr_array(matrix)


def _columns(source: Any, name: str, n: int) -> Array:
    matrix = np.atleast_2d(dense(read_matrix(source, name)))
    matrix = matrix.T if matrix.shape == (1, n) else matrix
    _require_shape(matrix, name, (n, matrix.shape[1]))
    return matrix


def _weight(source: Any, name: str, n: int, *, semidefinite: bool = False) -> Any:
    matrix, identity = read_matrix(1.0 if source is None else source, name), sparse.eye_array(n)
    matrix = _square(dense(matrix).item() * identity if np.prod(matrix.shape) == 1 else matrix, name, n)
    scale = abs(matrix).max()
    # Files of single precision are symmetric to no more than this.
    if abs(matrix - matrix.T).max() > 1e-6 * scale:
        raise InputError(
            f"{name} is not symmetric. Store both triangles, and eliminate Dirichlet rows and columns alike."
        )
    matrix = (matrix + matrix.T) / 2
    if not is_definite(matrix + semidefinite * 1e-6 * (scale or 1.0) * identity):
        cure = "Eliminate constraints, such as a pressure, first." if name == "E" else "Check its signs."
        raise InputError(f"{name} is not positive {'semi' * semidefinite}definite. {cure}")
    return matrix
