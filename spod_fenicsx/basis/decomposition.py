"""Proper orthogonal decomposition in the mass inner product, by the method of snapshots.

A Gram matrix squares the singular values, so it resolves only the strong ones. Where the spectrum falls further,
the modes found so far are taken out of the snapshots, and the remainder gets a Gram matrix of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral

import numpy as np
from scipy import linalg, sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.basis.collective import INDEFINITE_MASS, Mass, checked, summed
from spod_fenicsx.basis.gram import Gram
from spod_fenicsx.basis.projection import orthonormality_defect, split, tail_sums
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.parallel import on_root
from spod_fenicsx.stack import MPI

# Singular values below this share of the largest do not count towards the rank.
_RANK_CUTOFF = 1e-12
# One Gram matrix gives eight digits of the modes, and of the values, down to these shares of its largest value.
_MODE_RANGE, _VALUE_RANGE = 1e-4, 1e-6
# A difference of energies keeps eight digits down to this share.
_ENERGY_RANGE = 1e-6
_FIRST_TRIAL = 32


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

    def __repr__(self) -> str:
        dofs, size = self.modes.shape
        return f"<Pod: {size} mode(s) of {dofs} dofs, which discard {self.discarded_share:.1e} of the energy>"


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
    limit = min(size or len(snapshots), len(snapshots))

    def needed(discarded: Array) -> int:
        """The size, given the energy outside the first 0, 1, ... modes; a larger trial if none is enough."""
        if tolerance is None:
            return limit
        enough = np.flatnonzero(discarded < tolerance**2 * discarded[0])
        return min(limit, int(enough[0]) if len(enough) else max(_FIRST_TRIAL, len(discarded)))

    modes, values, outside = _singular_pairs(snapshots, mass, comm, needed)
    discarded = tail_sums(values**2) + outside
    kept = min(needed(discarded), len(values))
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


def _singular_pairs(
    snapshots: Array, mass: sparse.csr_array, comm: MPI.Intracomm, needed: Callable[[Array], int]
) -> tuple[Array, Array, float]:
    """Left vectors (dofs, k) and values (k,), as many as are plotted or exist, and the energy outside them."""
    modes, values, remainder = np.empty((len(snapshots), 0)), np.empty(0), snapshots
    while True:
        gram = Gram(remainder, mass, comm)
        if not gram.trace:
            raise InputError("The snapshots have no energy in this mass matrix. It must be positive definite.")
        energies = np.empty(0)
        while True:
            size = needed(tail_sums(np.append(values**2, energies)) + max(gram.trace - energies.sum(), 0))
            wanted = max(_plotted(size) - len(values), 1)
            noise = max(_VALUE_RANGE**2 * energies[:1].sum(), (_RANK_CUTOFF * values[:1].sum()) ** 2)
            resolved = int(np.sum(energies > noise))
            if len(energies) >= min(wanted, gram.order) or resolved < len(energies):
                break
            energies, right = gram.eigenpairs(wanted)
        if not resolved:
            return modes, values, gram.trace
        images = summed(remainder @ right[:, :resolved], comm)
        fresh, strengths = on_root(comm, partial(_orthonormalised, images, modes, mass))
        accurate = int(np.sum(strengths > _MODE_RANGE * strengths[0]))
        last = resolved >= min(wanted, gram.order) and len(values) + accurate >= min(size, len(values) + resolved)
        taken = resolved if last else accurate
        outside = gram.trace - np.sum(strengths[:taken] ** 2)
        discarded = gram.trace - np.sum(strengths[: min(taken, max(size - len(values), 0))] ** 2)
        modes, values = np.hstack([modes, fresh[:, :taken]]), np.append(values, strengths[:taken])
        if last and discarded > _ENERGY_RANGE * gram.trace:
            return modes, values, max(outside, 0.0)
        del gram
        remainder = snapshots.copy() if remainder is snapshots and not last else remainder
        outside = comm.allreduce(split(remainder, modes, mass, overwrite=not last)[1].sum())
        if last or outside <= (_RANK_CUTOFF * values[0]) ** 2:
            return modes, values, outside


def _orthonormalised(images: Array, known: Array, mass: sparse.csr_array) -> tuple[Array, Array]:
    """The left vectors and singular values of X W, for nearly singular vectors W, at right angles to `known`.

    Its columns are nearly orthogonal, so a Cholesky factor is accurate however much their lengths differ.
    """
    for _ in range(2 if known.size else 0):
        images = images - known @ (known.T @ (mass @ images))
    try:
        triangle = linalg.cholesky(images.T @ (mass @ images))
    except linalg.LinAlgError:
        raise InputError(INDEFINITE_MASS) from None
    rotation, values, _ = linalg.svd(triangle)
    return images @ linalg.solve_triangular(triangle, rotation), values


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
