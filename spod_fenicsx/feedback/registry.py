"""Every controller that can be designed, and every law that can be stored. One entry here adds one.

The entries name their code as "module:attribute": a design within `synthesis`, and the rest within this package.
It loads on demand.
"""

import importlib
import json
import warnings
from dataclasses import dataclass
from typing import Any, Literal

from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback.estimation.trust import Envelope
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.storage import PathLike, StoredArrays, read_arrays


@dataclass(frozen=True)
class Entry:
    """`design(problem, name)` builds the controller, of the class `law`. Raise `version` when its result changes.

    role: "state" laws are those that a case lists and that compete for best.npz.
    settings: the group of case keys that shape it beyond the model (see study.workspace.keys).
    builds_on: the controllers that its design may ask the problem for.
    options: the settings that `design_controller` takes for it.
    export: turns it into a law that C and Python sources exist for, if it can be.
    """

    description: str
    design: str
    law: str
    version: int = 1
    role: Literal["baseline", "state", "readings"] = "state"
    settings: str = "feedback"
    builds_on: tuple[str, ...] = ()
    export: str | None = None
    options: tuple[str, ...] = ()


_OPEN_LOOP = "laws:open_loop", "laws.open_loop:OpenLoop"
_RICCATI = "laws:regulator", "laws.regulator:Regulator"
_PLANNER = "laws:planner", "laws.planner:Planner"
_TUNING = "design", "discount"
_LINEAR = "laws.regulator:portable"

CONTROLLERS = {
    "replay": Entry(
        "The optimal control for the mean parameters, replayed without feedback.",
        *_OPEN_LOOP,
        role="baseline",
        settings="baseline",
    ),
    "constant": Entry(
        "The best constant control for the mean parameters.", *_OPEN_LOOP, role="baseline", settings="baseline"
    ),
    "lqr": Entry(
        "Linear-quadratic regulator about the reduced model's origin.", *_RICCATI, export=_LINEAR, options=_TUNING
    ),
    "sdre": Entry("State-dependent Riccati law about the reduced model's origin.", *_RICCATI, options=_TUNING),
    "lqr-reference": Entry(
        "Linear-quadratic regulator about the steady state of a reference control.",
        *_RICCATI,
        export=_LINEAR,
        options=(*_TUNING, "reference"),
    ),
    "sdre-reference": Entry(
        "State-dependent Riccati law about the steady state of a reference control.",
        *_RICCATI,
        builds_on=("lqr-reference",),
        options=(*_TUNING, "reference"),
    ),
    "tracking": Entry("Follows the reduced optimum of one horizon with time-varying gains.", *_PLANNER, version=2),
    "mpc": Entry("Plans to the end of the horizon on the reduced model, again and again.", *_PLANNER, version=2),
    "receding": Entry(
        "Plans a fixed time ahead, towards the best steady state. It has no clock.",
        "laws:receding",
        "laws.receding:Receding",
        version=3,
        options=("discount",),
    ),
    "tt": Entry(
        "A tensor train fitted to another controller, its teacher.",
        "train.fitting:design",
        "surrogate.tensor_train:TensorTrain",
        version=4,
        settings="tt",
        builds_on=("teacher",),
        export="surrogate.tensor_train:portable",
    ),
    "rig": Entry(
        "A Kalman filter for the state and mu on a few noisy sensors, and a law without a clock.",
        "rig.tuning:design",
        "estimation.rig:Rig",
        version=12,
        role="readings",
        settings="sensors",
        builds_on=("tt",),
        export="estimation.rig:portable",
    ),
    "sensors": Entry(
        "The best controller behind a Kalman filter on the rig's sensors. It is told t and mu.",
        "laws:observer",
        "estimation.observer:Observer",
        role="readings",
        settings="sensors",
        builds_on=("rig", "best"),
    ),
}

# What the `law` of a stored file stands for, where that is not the name of a controller above.
_STORED_AS = {"open-loop": "replay", "riccati": "lqr", "planner": "mpc", "observer": "sensors", "tensor-train": "tt"}


def names(role: str) -> tuple[str, ...]:
    return tuple(name for name, entry in CONTROLLERS.items() if entry.role == role)


def resolve(reference: str, package: str = "feedback") -> Any:
    module, _, attribute = reference.partition(":")
    return getattr(importlib.import_module(f"spod_fenicsx.{package}.{module}"), attribute)


def entry_of(law: str) -> Entry | None:
    return CONTROLLERS.get(_STORED_AS.get(law, law))


def load_controller(path: PathLike) -> Controller:
    """Read a controller's file, with a warning if it was flagged on the full model."""
    controller = read_controller(path)
    if flags := controller.info.get("flags"):
        warnings.warn(f"On the full model, {path} {' and '.join(flags)}.", stacklevel=2)
    return controller


def read_controller(path: PathLike) -> Controller:
    return controller_from(read_arrays(path, "controller"))


def controller_from(stored: StoredArrays) -> Controller:
    if (entry := entry_of(law := str(stored["law"]))) is None:
        raise InputError(f"{stored.path} holds a controller of the unknown kind '{law}'. Upgrade spod_fenicsx.")
    controller = resolve(entry.law)._from_arrays(stored)
    controller.info = json.loads(str(stored["info"]))
    controller.nodes = stored.get("nodes", None)
    if envelope := stored.section("envelope_"):
        controller.envelope = Envelope.from_arrays(envelope)
    return controller
