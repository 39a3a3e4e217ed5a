"""The DOLFINx mesh on a communicator, with its measures and boundary facets."""

from collections.abc import Iterable, Sequence

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.fields import Group
from spod_fenicsx.case.physics import Boundary
from spod_fenicsx.case.schema import Mesh
from spod_fenicsx.fem.mesh.data import MeshData
from spod_fenicsx.fem.mesh.read import read_mesh
from spod_fenicsx.fem.mesh.refinement import refined
from spod_fenicsx.parallel import on_root
from spod_fenicsx.stack import MPI


class Domain:
    """Built collectively from data that all ranks hold, so every error is raised on all of them.

    `mesh.topology.original_cell_index` and `mesh.geometry.input_global_indices` are rows of `data.cells`
    and `data.points`.
    """

    def __init__(self, data: MeshData, comm: MPI.Intracomm) -> None:
        self.data, self.comm = data, comm
        element = basix.ufl.element("Lagrange", data.cell_type, data.order, shape=(data.dimension,))
        given = slice(None if comm.rank == 0 else 0)
        # An integral over inner facets needs the cells on both sides.
        ghosts = dolfinx.mesh.GhostMode.shared_facet
        partitioner = dolfinx.mesh.create_cell_partitioner(ghosts, 2) if comm.size > 1 else None
        self.mesh = dolfinx.mesh.create_mesh(
            comm, data.cells[given], ufl.Mesh(element), data.points[given], partitioner
        )
        self.dimension = data.dimension
        self.dx = ufl.Measure("dx", domain=self.mesh)

        # A facet holds one tag, but groups overlap: tag the pieces into which they cut the boundary.
        self._piece_of_row = np.unique(data.membership, axis=0, return_inverse=True)[1].ravel()
        self._facets, self._row_of_facet = self._match_boundary()
        pieces = self._piece_of_row[self._row_of_facet].astype(np.int32)
        self._tags = dolfinx.mesh.meshtags(self.mesh, self.dimension - 1, self._facets, pieces)

    def __repr__(self) -> str:
        groups = ", ".join(group.label for group in self.data.groups) or "none"
        return f"<Domain: {self.data.summary}; boundary groups: {groups}>"

    def ds(self, *groups: Group) -> ufl.Measure:
        """The measure on the union of the groups, or on the whole boundary. Any two fit in one form."""
        pieces = tuple(np.unique(self._piece_of_row[self._select(groups)]).tolist())
        return ufl.Measure("ds", domain=self.mesh, subdomain_data=self._tags, subdomain_id=pieces)

    def facets(self, *groups: Group) -> Array:
        """Sorted local facets, ghosts included, of the union of the groups or of the whole boundary."""
        return self.local_facets(self._select(groups))

    def local_facets(self, chosen: Array) -> Array:
        """The same for a mask over the rows of `data.boundary`."""
        return self._facets[chosen[self._row_of_facet]]

    def covers_boundary(self, groups: Iterable[Group]) -> bool:
        return bool(self.data.select(groups).all())

    def require_covered(self, groups: Iterable[Group]) -> None:
        """Raise an InputError that locates the boundary facets outside these groups, if there are any."""
        self.data.require_covered(groups)

    def _select(self, groups: tuple[Group, ...]) -> Array:
        return self.data.select(groups) if groups else np.ones(len(self.data.boundary), dtype=bool)

    def _match_boundary(self) -> tuple[Array, Array]:
        """The local facets on the boundary, and the row of `data.boundary` that each is."""
        topology, below = self.mesh.topology, self.dimension - 1
        topology.create_connectivity(below, self.dimension)
        topology.create_connectivity(self.dimension, below)
        index_map = topology.index_map(below)
        facets = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        nodes = dolfinx.mesh.entities_to_geometry(self.mesh, below, facets).reshape(-1, self.data.boundary.shape[1])
        keys = self.data.keys(self.mesh.geometry.input_global_indices[nodes])
        _, found, rows = np.intersect1d(keys, self.data.keys(self.data.boundary), return_indices=True)
        order = np.argsort(found)
        return facets[found[order]], rows[order]


def marked_mesh(spec: Mesh, boundaries: Sequence[Boundary]) -> MeshData:
    """The mesh, with a group for each entry that has a `where`. Refining comes last, so the groups keep their ends."""
    data = read_mesh(spec).with_groups([(str(entry.groups[0]), entry.where) for entry in boundaries if entry.where])
    return refined(data, spec.refine)


def load_domain(spec: Mesh, comm: MPI.Intracomm, boundaries: Sequence[Boundary] = ()) -> Domain:
    """Read the mesh on rank 0 of `comm`, and partition it over `comm`."""
    return Domain(on_root(comm, lambda: marked_mesh(spec, boundaries)), comm)
