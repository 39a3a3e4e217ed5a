"""Controllers and their files. Loading and calling one needs NumPy alone; numba makes it faster."""

from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.feedback.registry import load_controller

__all__ = ["Controller", "load_controller"]
