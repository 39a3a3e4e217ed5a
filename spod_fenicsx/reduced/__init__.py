"""The reduced model and its file. Needs NumPy alone."""

from spod_fenicsx.reduced.model import ReducedModel, load_model

__all__ = ["ReducedModel", "load_model"]
