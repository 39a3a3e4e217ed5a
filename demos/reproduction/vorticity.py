"""The paper's measure of vorticity."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

import spod_fenicsx as spod


def printed_vorticity(full: spod.FullModel) -> sparse.csr_array:
    """D (dofs, dofs) with y' D y the sum of (curl y, q_i)^2 over the pressure basis, which scales with cell area."""
    import ufl
    from dolfinx import fem

    mesh = full.domain.mesh
    component, pressure = fem.functionspace(mesh, ("Lagrange", 2)), fem.functionspace(mesh, ("Lagrange", 1))
    forms = (fem.form(ufl.TrialFunction(component).dx(i) * ufl.TestFunction(pressure) * ufl.dx) for i in (0, 1))
    by_x, by_y = (fem.assemble_matrix(form).to_scipy() for form in forms)
    nodes = KDTree(full.coordinates[::2]).query(component.tabulate_dof_coordinates()[:, :2])[1]
    curl = sparse.hstack([-by_y, by_x], format="csc")[:, np.argsort(np.r_[2 * nodes, 2 * nodes + 1])]
    return sparse.csr_array(curl.T @ curl)
