"""Read a controller of any kind."""

import importlib
import json
import warnings

from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.storage import PathLike, StoredArrays, read_arrays

# Imported on demand, since some of them load numba.
_LAWS = {
    "open-loop": ("laws.open_loop", "OpenLoop"),
    "riccati": ("laws.regulator", "Regulator"),
    "planner": ("laws.planner", "Planner"),
    "observer": ("estimation.observer", "Observer"),
    "tensor-train": ("surrogate.tensor_train", "TensorTrain"),
}


def load_controller(path: PathLike) -> Controller:
    """Read a controller's file, with a warning if it was flagged on the full model."""
    controller = read_controller(path)
    if flags := controller.info.get("flags"):
        warnings.warn(f"On the full model, {path} {' and '.join(flags)}.", stacklevel=2)
    return controller


def read_controller(path: PathLike) -> Controller:
    return controller_from(read_arrays(path, "controller"))


def controller_from(stored: StoredArrays) -> Controller:
    if (law := str(stored["law"])) not in _LAWS:
        raise InputError(f"{stored.path} holds a controller of the unknown kind '{law}'. Upgrade spod_fenicsx.")
    module, name = _LAWS[law]
    controller = getattr(importlib.import_module(f"spod_fenicsx.feedback.{module}"), name)._from_arrays(stored)
    controller.info = json.loads(str(stored["info"]))
    return controller
