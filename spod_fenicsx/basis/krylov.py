"""Compress the snapshots to their leading range by block Golub-Kahan steps, which are matrix products."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.basis.collective import summed
from spod_fenicsx.errors import InputError
from spod_fenicsx.stack import MPI

BLOCK = 32
# Directions below this share of the snapshots' norm are rounding.
_NOISE = 1e-14
# A Gram matrix resolves eigenvalues down to this share of its largest well enough to normalise with.
_GRAM_RANGE = 1e-10


class Compression:
    """X ~ Q B with Q' M Q = I and B = Q' M X, growing by one block of Q a step.

    X and B (`coordinates`) are spread over the ranks by columns, and Q by rows. Blocks are only ever
    multiplied from the right, so a row that is zero in all snapshots is exactly zero in Q.
    `draw(count)` gives standard normal numbers (local snapshots, count) to start from.
    """

    def __init__(
        self,
        snapshots: Array,
        mass: sparse.csr_array,
        comm: MPI.Intracomm,
        draw: Callable[[int], Array],
        block: int = BLOCK,
    ) -> None:
        self._snapshots, self._comm, self._draw, self._block = snapshots, comm, draw, block
        dofs, count = snapshots.shape
        self._row_starts = np.arange(comm.size + 1) * dofs // comm.size
        self._rows = slice(*self._row_starts[comm.rank : comm.rank + 2])
        self._mass = mass[self._rows]
        self._left = np.empty((self._mass.shape[0], 0))
        # An orthonormal basis W of the rows of B, its newest block, and the small matrix B W.
        self._right = self._newest = np.empty((count, 0))
        self._core = self._previous_core = np.empty((0, 0))
        self._floor = 0.0
        self.coordinates = np.empty((0, count))
        self.exhausted = False

    def grow(self) -> None:
        """Add a block. Random directions make up for lost ones; if even they find nothing, X = Q B."""
        missing = self._block - self._newest.shape[1]
        directions = np.hstack([self._newest, self._draw(missing) / np.sqrt(self._block)])
        images = np.ascontiguousarray(summed(directions.T @ self._snapshots.T, self._comm).T[self._rows])
        if not self._floor:
            self._floor = _NOISE * np.sqrt(abs(self._comm.allreduce(np.vdot(images, self._weigh(images)))))
        left = self._orthonormal(images, self._left, self._weigh)
        rows = self._gather(self._weigh(left)).T @ self._snapshots
        self._newest = self._orthonormal(rows.T, self._right, lambda block: block)
        self._left = np.hstack([self._left, left])
        self._right = np.hstack([self._right, self._newest])
        self.coordinates = np.vstack([self.coordinates, rows])
        self._previous_core = self._core
        padded = np.pad(self._core, ((0, 0), (0, self._newest.shape[1])))
        self._core = np.vstack([padded, summed(rows @ self._right, self._comm)])
        self.exhausted = missing > 0 and not len(rows)

    def converge(self, tolerances: Array) -> None:
        """Grow until singular triplet i has |X w - s q| <= tolerances[i] s, or is at rounding level."""
        while not (self.exhausted or self._comm.bcast(self._comm.rank == 0 and self._meets(tolerances))):
            self.grow()

    def expand(self, coefficients: Array) -> Array:
        """Q times `coefficients`, whole on every rank."""
        return self._gather(self._left @ coefficients)

    def _meets(self, tolerances: Array) -> bool:
        # The rows that the last step added hold the residuals of the step before.
        height, width = self._previous_core.shape
        count = len(tolerances)
        if min(height, width) < count:
            return False
        _, values, right = np.linalg.svd(self._previous_core, full_matrices=False)
        residuals = np.linalg.norm(self._core[height:, :width] @ right[:count].T, axis=0)
        return bool(np.all(residuals <= tolerances * values[:count] + self._floor))

    def _gather(self, rows: Array) -> Array:
        whole = np.empty((self._row_starts[-1], rows.shape[1]))
        self._comm.Allgatherv(np.ascontiguousarray(rows), (whole, np.diff(self._row_starts) * rows.shape[1]))
        return whole

    def _weigh(self, rows: Array) -> Array:
        return self._mass @ self._gather(rows)

    def _orthonormal(self, block: Array, basis: Array, weigh: Callable[[Array], Array]) -> Array:
        """An orthonormal basis of what `block` adds to `basis`, found from its strong directions down."""
        comm, known = self._comm, basis.shape[1]

        def without_basis(vectors: Array) -> tuple[Array, Array, Array]:
            vectors = vectors - basis @ summed(basis.T @ weigh(vectors), comm)
            gram = summed(vectors.T @ weigh(vectors), comm)
            # One rank decides, so that rounding cannot send the ranks down different branches.
            energies, axes = comm.bcast(np.linalg.eigh(gram) if comm.rank == 0 else None)
            if energies.size and energies[0] < -1e-6 * abs(energies[-1]):
                raise InputError("The mass matrix is not positive definite. Check its assembly.")
            return vectors, energies, axes

        found = block[:, :0]
        while block.shape[1]:
            if found.shape[1] > basis.shape[1] - known:
                basis = np.hstack([basis[:, :known], found])
            block, energies, axes = without_basis(block)
            if energies[-1] <= self._floor**2:
                break
            strong = energies > max(_GRAM_RANGE * energies[-1], self._floor**2)
            fresh, block = block @ (axes[:, strong] / np.sqrt(energies[strong])), block @ axes[:, ~strong]
            # Normalising magnified the rounding along the basis: project again, and drop what was only that.
            fresh, energies, axes = without_basis(fresh)
            new = energies > 0.25
            found = np.hstack([found, fresh @ (axes[:, new] / np.sqrt(energies[new]))])
        return found
