"""A numbering of the dofs that no partition of the mesh affects."""

from typing import Any

import numpy as np
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.stack import MPI


class Layout:
    """Maps between DOLFINx's local arrays and whole vectors, which every rank of the mesh holds.

    Whole vectors list the state's dofs first and the multiplier's after them. Within each, dofs come in the
    order in which the mesh file's cells first touch them, with the components of a node side by side.
    `index` gives the whole index of each local dof, ghosts included.
    """

    def __init__(self, space: Any, *, constrained: bool) -> None:
        self.space, self.comm = space, space.mesh.comm
        self.state_space, in_space = space.sub(0).collapse() if constrained else (space, None)
        dofmap, block = space.dofmap, space.dofmap.index_map_bs
        self.size = dofmap.index_map.size_global * block
        self.owned = dofmap.index_map.size_local * block
        nodes = np.arange(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, dtype=np.int32)
        numbers = _unblocked(dofmap.index_map.local_to_global(nodes), block)
        state_map = self.state_space.dofmap
        self.state_size = state_map.index_map.size_global * state_map.index_map_bs
        self.index = self._order(numbers)[numbers]
        self.state_index = self.index if in_space is None else self.index[np.ravel(in_space)]
        self._counts = self.comm.allgather(self.owned)
        self._gathered_at = np.argsort(np.concatenate(self.comm.allgather(self.index[: self.owned])))
        self.width = state_map.index_map_bs
        self.components = np.arange(self.state_size) % self.width
        self.coordinates = self._coordinates()

    def _order(self, numbers: Array) -> Array:
        dofmap = self.space.dofmap
        cell_dofs = _unblocked(dofmap.list, dofmap.bs)
        cells = np.asarray(self.space.mesh.topology.original_cell_index)[: len(cell_dofs), None]
        place = np.arange(cell_dofs.shape[1])
        is_multiplier = place >= self.state_space.element.space_dimension
        keys = cells.astype(np.int64) * len(place) + place + is_multiplier * 2**60
        first = np.full(self.size, np.iinfo(np.int64).max)
        np.minimum.at(first, numbers[cell_dofs], keys)
        self.comm.Allreduce(MPI.IN_PLACE, first, op=MPI.MIN)
        return np.argsort(np.argsort(first))

    def _coordinates(self) -> Array:
        dimension = self.space.mesh.geometry.dim
        try:
            local = self.state_space.tabulate_dof_coordinates()[:, :dimension]
        except RuntimeError as error:
            raise InputError("The element's dofs must be values at points. Use a Lagrange element.") from error
        coordinates = np.full((self.state_size, dimension), -np.inf)
        coordinates[self.state_index] = np.repeat(local, self.width, axis=0)
        self.comm.Allreduce(MPI.IN_PLACE, coordinates, op=MPI.MAX)
        return coordinates

    def gather(self, local: Array) -> Array:
        """The whole vector of which each rank gives its owned entries."""
        if self.comm.size == 1:
            return local[self._gathered_at]
        gathered = np.empty(self.size)
        self.comm.Allgatherv(np.ascontiguousarray(local[: self.owned]), (gathered, self._counts))
        return gathered[self._gathered_at]

    def gather_matrix(self, local: Any) -> sparse.csr_array:
        """The whole matrix of which each rank gives its cells' share, as an unassembled DOLFINx matrix."""
        share = sparse.coo_array(local.to_scipy(ghosted=True))
        # The matrix may know ghost columns that the space does not; the share of this rank's cells has none.
        keep = (share.data != 0) & (share.col < len(self.index))
        parts = self.comm.allgather((share.data[keep], self.index[share.row[keep]], self.index[share.col[keep]]))
        values, rows, cols = (np.concatenate(part) for part in zip(*parts, strict=True))
        return sparse.csr_array((values, (rows.astype(np.int32), cols.astype(np.int32))), shape=(self.size,) * 2)

    def padded(self, y: Array) -> Array:
        """A state, with zeros for the multiplier."""
        return np.concatenate([y, np.zeros((self.size - len(y), *y.shape[1:]))])


def _unblocked(nodes: Array, block: int) -> Array:
    return (nodes[..., None] * block + np.arange(block)).reshape(*nodes.shape[:-1], nodes.shape[-1] * block)
