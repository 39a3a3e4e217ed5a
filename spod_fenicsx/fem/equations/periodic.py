"""Periodic sides, as ties between dofs. A state keeps all its nodes, and the solver works on the originals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from dolfinx import fem
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.equations.interface import Groups, listed
from spod_fenicsx.fem.layout import Layout, Partition
from spod_fenicsx.fem.mesh import Domain

# Of the domain's size: how far apart two nodes may be that count as the same.
_SAME_PLACE = 1e-7


@dataclass(frozen=True)
class Ties:
    """x[copies] = x[originals], or x = P x. No original is a copy."""

    copies: Array
    originals: Array

    def __bool__(self) -> bool:
        return bool(len(self.copies))

    def spread(self, x: Array) -> Array:
        """P x, in place."""
        x[self.copies] = x[self.originals]
        return x

    def fold(self, residual: Array) -> Array:
        """P' residual, in place."""
        if self:
            np.add.at(residual, self.originals, residual[self.copies])
            residual[self.copies] = 0
        return residual

    def owners(self, size: int) -> Array:
        """(size,): each dof's original, or the dof itself."""
        return self.spread(np.arange(size))

    @property
    def whole(self) -> "Ties":
        return self


class SharedTies(Ties):
    """The ties of a partition, in which a copy and its original may lie on different ranks."""

    def __init__(self, ties: Ties, partition: Partition) -> None:
        self._ties, self._sum = ties, partition.sum
        self._held, copies = partition.places(ties.copies)
        held, originals = partition.places(ties.originals)
        self._owned = held[partition.is_owned[originals]]
        super().__init__(copies, originals[partition.is_owned[originals]])

    def __bool__(self) -> bool:
        return bool(self._ties)

    def spread(self, x: Array) -> Array:
        if self:
            values = np.zeros(len(self._ties.copies))
            values[self._owned] = x[self.originals]
            x[self.copies] = self._sum(values)[self._held]
        return x

    def fold(self, residual: Array) -> Array:
        if self:
            loads = np.zeros(len(self._ties.copies))
            loads[self._held], residual[self.copies] = residual[self.copies], 0
            np.add.at(residual, self.originals, self._sum(loads)[self._owned])
        return residual

    @property
    def whole(self) -> Ties:
        return self._ties


def periodic_links(pairs: Sequence[tuple[Groups, Groups]], domain: Domain, layout: Layout) -> list[Array]:
    """Pairs of dofs (2, count) that are equal, of the state and of the multiplier. Collective."""
    if not pairs:
        return []
    spaces = [(layout.state_space, layout.state_index)]
    if layout.size > layout.state_size:
        multipliers, in_space = layout.space.sub(1).collapse()
        spaces.append((multipliers, layout.index[np.ravel(in_space)]))
    return [_matched(domain, pair, *space) for pair in pairs for space in spaces]


def ties_of(linked: list[Array], size: int) -> Ties:
    """The lowest of each set of linked dofs is their original."""
    links = np.hstack([np.zeros((2, 0), dtype=int), *linked])
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(size, size))
    labels = sparse.csgraph.connected_components(graph, directed=False)[1]
    owners = np.unique(labels, return_index=True)[1][labels]
    copies = np.flatnonzero(owners != np.arange(size))
    return Ties(copies, owners[copies])


def _matched(domain: Domain, pair: tuple[Groups, Groups], space: fem.FunctionSpace, index: Array) -> Array:
    """(2, count): the whole indices of the dofs that face each other."""
    points, dofs = space.tabulate_dof_coordinates(), index.reshape(-1, space.dofmap.index_map_bs)

    def side(groups: Groups) -> tuple[Array, Array]:
        nodes = fem.locate_dofs_topological(space, domain.dimension - 1, domain.facets(*listed(groups)))
        parts = domain.comm.allgather((points[nodes], dofs[nodes]))
        places, numbers = (np.concatenate(part) for part in zip(*parts, strict=True))
        once = np.unique(numbers[:, 0], return_index=True)[1]
        return places[once], numbers[once]

    (here, first), (there, second) = map(side, pair)
    if not len(here) + len(there):  # a discontinuous multiplier needs no ties
        return np.zeros((2, 0), dtype=int)
    shift, tolerance = there.mean(axis=0) - here.mean(axis=0), _SAME_PLACE * np.ptp(domain.data.points, axis=0).max()
    distances, nearest = scipy.spatial.KDTree(there).query(here + shift)
    if len(here) != len(there) or distances.max() > tolerance or np.linalg.norm(shift) <= tolerance:
        raise InputError(
            f"The periodic sides {pair[0]!r} and {pair[1]!r} do not match: the nodes of one must be those of the "
            "other, shifted. Mesh them alike, in gmsh with Periodic or Transfinite curves and surfaces."
        )
    return np.array([first.ravel(), second[nearest].ravel()])
