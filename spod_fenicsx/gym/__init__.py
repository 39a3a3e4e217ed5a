"""A case or a reduced model as a Gymnasium environment."""
