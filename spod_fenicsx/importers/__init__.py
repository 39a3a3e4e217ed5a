"""Other solvers' matrices in, as reduced models."""
