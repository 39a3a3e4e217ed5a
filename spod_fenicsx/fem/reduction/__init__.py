"""From the full model to a reduced one: Galerkin projection, DEIM, and the optimiser's running POD."""
