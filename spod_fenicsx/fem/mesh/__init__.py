"""Meshes of any dimension with named boundary groups, from the file to the DOLFINx mesh."""

from spod_fenicsx.fem.mesh.data import BoundaryGroup, MeshData
from spod_fenicsx.fem.mesh.domain import Domain, load_domain
from spod_fenicsx.fem.mesh.read import read_mesh

__all__ = ["BoundaryGroup", "Domain", "MeshData", "load_domain", "read_mesh"]
