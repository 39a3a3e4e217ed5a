"""Trajectories in a few coordinates, so that a POD of any subset of them costs one small eigenproblem."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.basis.collective import Mass, checked, real_columns, summed
from spod_fenicsx.basis.gram import Gram
from spod_fenicsx.basis.projection import checked_modes, split, tail_sums
from spod_fenicsx.errors import InputError
from spod_fenicsx.parallel import together
from spod_fenicsx.stack import MPI

MOST_FOLDS = 16
# Eigenvalues of a Gram matrix below this share of the largest are rounding.
_GRAM_NOISE = 1e-14
# Its eigenvectors give orthonormal directions down to this share.
_GRAM_RANGE = 1e-8
_FEWEST_EXTRA = 64
# A summary keeps all but this share of the energy in each piece of so many snapshots.
_LEFT_OUT, _PIECE = 2e-3, 128


@dataclass(frozen=True)
class Folds:
    """Whole trajectories dealt into folds in the order of their sample indices.

    `coordinates`, `outside` and `owner` describe this rank's snapshots; the rest is the same on all ranks.
    """

    comm: MPI.Intracomm
    size: int
    coordinates: Array
    """(k, local snapshots), mass-orthonormal; the first `size` belong to the modes in use."""
    outside: Array
    """(local snapshots,), the energy that the coordinates miss."""
    owner: Array
    """(local snapshots,), the position of each one's trajectory."""
    fold: Array
    """(trajectories,), the fold of each."""
    lengths: Array
    """(trajectories,), their snapshot counts."""
    grams: Array
    """(folds, k, k), the sum of c c' over a fold's snapshots."""
    missed: Array
    """(folds,), the sum of `outside`."""

    def errors(self, training: Array, wanted: Array) -> tuple[float, Array]:
        """Build a POD from the folds `training`, and sum squared projection errors with it.

        Returns the sum over its own snapshots, and this rank's part of the sums by trajectory and
        mode count (trajectories, size + 1) for the folds `wanted`.
        """
        energies, axes = np.linalg.eigh(self.grams[training].sum(axis=0))
        energies, axes = energies[::-1].clip(min=0), axes[:, ::-1]
        missed = self.missed[training].sum()
        # Weaker axes are not determined by the training folds. They would point at held-out data for free.
        rank = min(self.size, int(np.sum(energies > max(_GRAM_NOISE * energies[0], missed))))
        chosen = np.isin(self.fold[self.owner], wanted)
        squares = (axes.T @ self.coordinates[:, chosen]) ** 2
        tails = np.cumsum(np.vstack([squares, self.outside[chosen]])[::-1], axis=0)[::-1]
        sums = np.zeros((len(self.fold), self.size + 1))
        np.add.at(sums, self.owner[chosen], tails[np.minimum(np.arange(self.size + 1), rank)].T)
        return float(energies[rank:].sum() + missed), sums


def into_folds(trajectories: list[tuple[int, Array]], mass: Mass, comm: MPI.Intracomm, modes: Array) -> Folds:
    with together(comm):
        dofs = mass.shape[0]
        states = [real_columns(states, dofs, f"states of sample {index}") for index, states in trajectories]
    local = [(int(index), block.shape[1]) for (index, _), block in zip(trajectories, states, strict=True)]
    snapshots, mass = checked(np.hstack([np.empty((dofs, 0)), *states]), mass, comm)
    modes = checked_modes(modes, mass, comm)
    indices, lengths = np.array(sorted(pair for pairs in comm.allgather(local) for pair in pairs)).T
    if len(set(indices)) < len(indices) or indices.min() < 0 or lengths.min() == 0 or modes.shape[1] == 0:
        raise InputError("Risk needs a mode, and for each trajectory a snapshot and its own sample index from 0 up.")
    coordinates, outside = _compress(snapshots, [length for _, length in local], mass, comm, modes)
    owner = np.searchsorted(indices, [index for index, length in local for _ in range(length)])
    fold = np.arange(len(indices)) % MOST_FOLDS
    members = [fold[owner] == number for number in range(fold.max() + 1)]
    grams = summed(np.array([_gram(coordinates[:, member]) for member in members]), comm)
    missed = summed(np.array([outside[member].sum() for member in members]), comm)
    return Folds(comm, modes.shape[1], coordinates, outside, owner, fold, lengths, grams, missed)


def _compress(
    snapshots: Array, lengths: list[int], mass: Mass, comm: MPI.Intracomm, modes: Array
) -> tuple[Array, Array]:
    """Extend the modes until the energy left out cannot sway a POD of their size. Overwrites `snapshots`."""
    size = modes.shape[1]
    leading, remaining = split(snapshots, modes, mass, overwrite=True)
    for extra in _extensions(snapshots, lengths, mass, comm, size + _FEWEST_EXTRA):
        coordinates = np.vstack([leading, extra])
        outside = (remaining - np.sum(extra**2, axis=0)).clip(min=0)
        missed = comm.allreduce(outside.sum())
        energies = np.linalg.eigvalsh(summed(_gram(coordinates), comm))[::-1]
        allowed = min(0.01 * tail_sums(energies)[size], 0.5 * energies[size - 1])
        if comm.bcast(missed <= max(allowed, 0.1 * _GRAM_NOISE * energies[0])):
            break
    return coordinates, outside


def _extensions(remainder: Array, lengths: list[int], mass: Mass, comm: MPI.Intracomm, count: int) -> Iterator[Array]:
    """Coordinates (k, local snapshots) of the remainder in ever larger spaces, the last of which holds it all."""
    # Neighbours in time are alike, so a few directions of each run usually do, and their Gram matrix is small.
    runs = np.split(remainder, np.cumsum(lengths, dtype=int), axis=1)
    pieces = (run[:, first : first + _PIECE] for run in runs for first in range(0, run.shape[1], _PIECE))
    summary = np.hstack([remainder[:, :0], *(_strong_directions(piece, mass) for piece in pieces)])
    for strengths, right in _growing(Gram(summary, mass, comm), count):
        sound = strengths > _GRAM_RANGE * strengths[:1].sum()
        directions = summed(summary @ (right[:, sound] / np.sqrt(strengths[sound])), comm)
        yield (mass @ directions).T @ remainder
    for strengths, right in _growing(Gram(remainder, mass, comm), count):
        yield np.sqrt(strengths)[:, None] * right.T


def _growing(gram: Gram, count: int) -> Iterator[tuple[Array, Array]]:
    while gram.trace and count < gram.order:
        yield gram.eigenpairs(count)
        count *= 2
    yield gram.eigenpairs(gram.order if gram.trace else 0)


def _strong_directions(piece: Array, mass: Mass) -> Array:
    energies, axes = np.linalg.eigh(piece.T @ (mass @ piece))
    return piece @ axes[:, np.cumsum(energies) > _LEFT_OUT * energies.sum()]


def _gram(coordinates: Array) -> Array:
    return coordinates @ coordinates.T
