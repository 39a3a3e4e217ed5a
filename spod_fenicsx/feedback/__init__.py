"""Controllers and their files. Loading and calling one needs NumPy alone; numba makes it faster."""

from spod_fenicsx.feedback.controller import Controller
from spod_fenicsx.feedback.files import load_controller

__all__ = ["Controller", "load_controller"]
