"""Meshes, equations as UFL forms, time stepping through PETSc, and Galerkin projection."""

import spod_fenicsx.stack  # noqa: F401  (must precede DOLFINx)
