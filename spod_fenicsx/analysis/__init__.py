"""What can be said of the full model before any design: its eigenvalues, and whether its mesh is fine enough."""
