"""Read a controller of any kind."""

import importlib
import json
import warnings

from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback.controller import Controller
from spod_fenicsx.storage import PathLike, read_arrays

# Imported on demand, since some of them load numba.
_LAWS = {
    "open-loop": ("open_loop", "OpenLoop"),
    "riccati": ("regulator", "Regulator"),
    "planner": ("planner", "Planner"),
    "tensor-train": ("train", "TensorTrain"),
}


def load_controller(path: PathLike) -> Controller:
    """Read a controller's file, with a warning if it was flagged on the full model."""
    controller = read_controller(path)
    if flags := controller.info.get("flags"):
        warnings.warn(f"On the full model, {path} {' and '.join(flags)}.", stacklevel=2)
    return controller


def read_controller(path: PathLike) -> Controller:
    stored = read_arrays(path, "controller")
    if (law := str(stored["law"])) not in _LAWS:
        raise InputError(f"{path} holds a controller of the unknown kind '{law}'. Upgrade spod_fenicsx.")
    module, name = _LAWS[law]
    controller = getattr(importlib.import_module(f"spod_fenicsx.feedback.{module}"), name)._from_arrays(stored)
    controller.info = json.loads(str(stored["info"]))
    return controller
