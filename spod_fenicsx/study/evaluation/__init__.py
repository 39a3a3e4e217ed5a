"""Stage 4: the controllers on the full model, for samples that played no part in any choice."""
