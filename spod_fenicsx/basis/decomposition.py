"""Proper orthogonal decomposition in the mass inner product."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.basis.collective import Mass, checked
from spod_fenicsx.basis.krylov import BLOCK, Compression
from spod_fenicsx.basis.projection import orthonormality_defect, split, tail_sums
from spod_fenicsx.basis.slepc import left_singular_pairs
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.parallel import on_root
from spod_fenicsx.stack import MPI

# Singular values below this share of the largest do not count towards the rank.
_RANK_CUTOFF = 1e-12
# A value's error is the square of its residual, so values that are only plotted need less.
_MODE_RESIDUAL, _VALUE_RESIDUAL = 1e-10, 1e-5


@dataclass(frozen=True)
class Pod:
    """A basis, the same on all ranks."""

    modes: Array
    """(dofs, size), mass-orthonormal. The first entry of a mode above 0.618 of its peak is positive."""
    singular_values: Array
    """Of the unscaled snapshots: the first max(2 size, size + 20), as far as the rank allows."""
    total_energy: float
    """The sum of all squared singular values."""
    discarded_share: float
    """The share of that energy which lies outside the modes."""


def pod(
    snapshots: Array,
    mass: Mass,
    comm: MPI.Intracomm,
    *,
    size: int | None = None,
    tolerance: float | None = None,
    at_most: bool = False,
) -> Pod:
    """The modes V with V' M V = I that minimise the sum of |y - V V' M y|^2 over all ranks' snapshots y.

    `snapshots` (dofs, local count) are this rank's columns, possibly none; every rank holds `mass`.
    `tolerance` keeps the fewest modes that discard an energy share below tolerance^2, but no more than
    `size` or the numerical rank. A `size` alone that exceeds the rank is refused, unless `at_most`.
    """
    _check_truncation(size, tolerance)
    snapshots, mass = checked(snapshots, mass, comm)
    generator = np.random.default_rng(comm.rank)

    def start(block: int) -> Compression:
        return Compression(
            snapshots, mass, comm, lambda count: generator.standard_normal((snapshots.shape[1], count)), block
        )

    limit = min(size or len(snapshots), len(snapshots))
    trial = limit if tolerance is None else min(limit, BLOCK)
    block, compression = BLOCK, start(BLOCK)
    while True:
        compression.converge(np.where(np.arange(_plotted(trial)) < trial, _MODE_RESIDUAL, _VALUE_RESIDUAL))
        if not len(compression.coordinates):
            raise InputError("The snapshots have no energy in this mass matrix. It must be positive definite.")
        values, vectors = left_singular_pairs(compression.coordinates, comm)
        values = values[values > _RANK_CUTOFF * values[0]][: _plotted(trial)]
        # A block finds only as many copies of a repeated value as it has columns.
        if not compression.exhausted and np.any(values[block - 1 :] > 0.999 * values[: 1 - block]):
            block *= 2
            compression = start(block)
            continue
        kept = min(trial, len(values))
        modes = compression.expand(vectors[:, :kept])
        discarded = tail_sums(values[:kept] ** 2) + comm.allreduce(split(snapshots, modes, mass)[1].sum())
        if tolerance is not None and discarded[-1] < tolerance**2 * discarded[0]:
            kept = int(np.argmax(discarded < tolerance**2 * discarded[0]))
            break
        if kept in (limit, len(values)):
            break
        trial = min(limit, trial + max(BLOCK, trial // 2))

    if size is not None and kept < size and tolerance is None and not at_most:
        raise InputError(
            f"{size} modes were asked for, but the snapshots have numerical rank {kept}. "
            f"Ask for at most {kept} modes, or add samples."
        )
    modes = _with_fixed_signs(modes[:, :kept])
    defect = on_root(comm, lambda: orthonormality_defect(modes, mass))
    if not defect <= 1e-12:
        raise NumericalError(f"The modes are orthonormal only to {defect:.1e}. Is the mass matrix near singular?")
    return Pod(modes, values[: _plotted(kept)], float(discarded[0]), float(discarded[kept] / discarded[0]))


def _check_truncation(size: int | None, tolerance: float | None) -> None:
    if size is None and tolerance is None:
        raise InputError("The basis needs a size, a tolerance or both.")
    if size is not None and not (isinstance(size, Integral) and size >= 1):
        raise InputError(f"The basis size must be a whole number of at least 1, not {size!r}.")
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"The basis tolerance must lie between 0 and 1, not {tolerance!r}.")


def _plotted(size: int) -> int:
    return max(2 * size, size + 20)


def _with_fixed_signs(modes: Array) -> Array:
    # The peak itself would not do: on a symmetric mesh it ties with its negative, and rounding would decide.
    magnitudes = np.abs(modes)
    first_large = np.argmax(magnitudes > 0.618 * magnitudes.max(axis=0), axis=0)
    return modes * np.sign(modes[first_large, np.arange(modes.shape[1])])
