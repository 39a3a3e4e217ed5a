"""Which entries of a vector a rank holds: all, in a numbering that no partition affects, or those of its cells."""

from typing import Any

import numpy as np
from dolfinx import la
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.stack import MPI


class Layout:
    """Maps between DOLFINx's local arrays and whole vectors, which every rank of the mesh holds.

    Whole vectors list the state's dofs first and the multiplier's after them. Within each, dofs come in the
    order in which the mesh file's cells first touch them, with the components of a node side by side.
    `index` gives the whole index of each local dof, ghosts included.

    Code that is to run on a `Partition` too tells *values*, like a state, from *loads*, like a residual or
    mass @ state. It wraps each product of the two in `sum`.
    """

    partitioned = False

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

    @property
    def of(self) -> "Layout":
        """The layout of whole vectors."""
        return self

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
        """The values of which each rank gives its owned entries, in DOLFINx's order."""
        if self.comm.size == 1:
            return local[self._gathered_at]
        gathered = np.empty(self.size)
        self.comm.Allgatherv(np.ascontiguousarray(local[: self.owned]), (gathered, self._counts))
        return gathered[self._gathered_at]

    def load(self, local: la.Vector) -> Array:
        """The load of which each rank has assembled its cells' share. Overwrites `local`."""
        if self.comm.size > 1:
            local.scatter_reverse(la.InsertMode.add)
        return self.gather(local.array)

    def owned_load(self, load: Array) -> Array:
        """This rank's entries of a load, in DOLFINx's order."""
        return load[self.index[: self.owned]]

    def sum[T](self, product: T) -> T:
        return product

    def norm(self, load: Array) -> float:
        return float(np.linalg.norm(load))

    def agreed(self, values: Array) -> Array:
        """The values, with their owner's entries wherever ranks overlap."""
        return values

    def part(self, values: Array) -> Array:
        """What this rank holds of whole values (size or state_size, ...)."""
        return values

    def share(self, load: Array) -> Array:
        """The same of a whole load."""
        return load

    def whole(self, values: Array) -> Array:
        """Whole values of the state, from the held ones (state_size, ...)."""
        return values

    def whole_load(self, load: Array) -> Array:
        return load

    def entries(self, states: Array, dofs: Array) -> Array:
        """(..., count): the entries of held states (..., state_size) that have these whole indices."""
        return states[..., dofs]

    def matrix(self, local: Any) -> sparse.csr_array:
        """The map from values to loads, of which each rank gives its cells' share as an unassembled DOLFINx matrix."""
        share = sparse.coo_array(local.to_scipy(ghosted=True))
        # The matrix may know ghost columns that the space does not; the share of this rank's cells has none.
        keep = (share.data != 0) & (share.col < len(self.index))
        index = self.index.astype(np.int32)
        values, rows, columns = share.data[keep], index[share.row[keep]], index[share.col[keep]]
        del share
        if self.comm.size > 1 and not self.partitioned:
            values, rows, columns = (np.concatenate(self.comm.allgather(part)) for part in (values, rows, columns))
        return sparse.csr_array((values, (rows, columns)), shape=(self.size,) * 2)

    def padded(self, y: Array) -> Array:
        """A state, with zeros for the multiplier."""
        return np.concatenate([y, np.zeros((self.size - len(y), *y.shape[1:]))])


class Partition(Layout):
    """A rank holds the entries `held` of a whole vector, those of its own and its ghost cells, in the same order.

    Where ranks overlap, values are equal and loads add up. So a rank's share of a matrix multiplies without a
    message, and a product of values and a load takes one sum. `size`, `state_size` and `index` are those of the
    held vector. Source: Douglas, Haase and Langer, A Tutorial on Elliptic PDE Solvers and their Parallelization.
    """

    partitioned = True

    def __init__(self, whole: Layout) -> None:
        vars(self).update(vars(whole))
        self._whole, self.held = whole, np.sort(whole.index)
        self.index, self.state_index = (np.searchsorted(self.held, part) for part in (whole.index, whole.state_index))
        self.size, self.state_size = len(self.held), int(np.searchsorted(self.held, whole.state_size))
        self.coordinates, self.components = self.part(whole.coordinates), self.part(whole.components)
        self._local_at = np.argsort(self.index)
        self.is_owned = self._local_at < self.owned
        self._buffer = la.vector(self.space.dofmap.index_map, self.space.dofmap.index_map_bs)

    @property
    def of(self) -> Layout:
        return self._whole

    def gather(self, local: Array) -> Array:
        self._buffer.array[: self.owned] = local[: self.owned]
        self._buffer.scatter_forward()
        return self._buffer.array[self._local_at]

    def load(self, local: la.Vector) -> Array:
        return local.array[self._local_at]

    def owned_load(self, load: Array) -> Array:
        self._buffer.array[:] = load[self.index]
        self._buffer.scatter_reverse(la.InsertMode.add)
        return self._buffer.array[: self.owned].copy()

    def sum[T](self, product: T) -> T:
        total = np.array(product, dtype=float, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total[()]  # type: ignore[return-value]

    def norm(self, load: Array) -> float:
        owned = self.owned_load(load)
        return float(np.sqrt(self.sum(owned @ owned)))

    def agreed(self, values: Array) -> Array:
        return self.gather(values[self.index[: self.owned]])

    def part(self, values: Array) -> Array:
        return values[self.held if len(values) == self.of.size else self.held[: self.state_size]]

    def share(self, load: Array) -> Array:
        return self._owned_only(self.part(load))

    def whole(self, values: Array) -> Array:
        return self.whole_load(self._owned_only(values))

    def whole_load(self, load: Array) -> Array:
        total = np.zeros((self.of.state_size, *load.shape[1:]))
        total[self.held[: self.state_size]] = load
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def entries(self, states: Array, dofs: Array) -> Array:
        found, (chosen, places) = np.zeros((*states.shape[:-1], len(dofs))), self.places(dofs)
        found[..., chosen] = states[..., places] * self.is_owned[places]
        return self.sum(found)

    def places(self, dofs: Array) -> tuple[Array, Array]:
        """Which of some whole indices this rank holds, and where those lie in its vectors."""
        places = np.searchsorted(self.held, dofs).clip(max=self.size - 1)
        chosen = np.flatnonzero(self.held[places] == dofs)
        return chosen, places[chosen]

    def _owned_only(self, rows: Array) -> Array:
        return np.where(self.is_owned[: len(rows)], rows.T, 0.0).T


def _unblocked(nodes: Array, block: int) -> Array:
    return (nodes[..., None] * block + np.arange(block)).reshape(*nodes.shape[:-1], nodes.shape[-1] * block)
