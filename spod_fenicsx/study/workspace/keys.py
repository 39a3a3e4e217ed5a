"""The identity of stored results: one is reused only if all that shaped it is the same.

Every key of a case shapes everything, unless `_READ_BY` says that fewer results depend on it. So a new key is safe
before anyone has thought about it.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from typing import Any, Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import Case
from spod_fenicsx.case.settings import Mismatch
from spod_fenicsx.digest import key_of
from spod_fenicsx.feedback import Controller

# Raise a version when a change of the algorithm changes that kind of result. Controllers have theirs in the registry.
VERSIONS = {
    "physics": 1,
    "optimum": 2,
    "neighbourhood": 2,
    "model": 2,
    "loop": 1,
    "feedback": 1,
    "selection": 1,
    "evaluation": 1,
    "convergence": 1,
    "verdict": 1,
}

# The longest match of a dotted key names the group of results that it shapes. None: it shapes none by itself.
_READ_BY: dict[str, str | None] = {
    "format_version": None,
    "solver.memory": None,  # only how many factors are kept
    # These count by what they give: the mesh, the initial state, the list of samples, the controller's numbers.
    "mesh": None,
    "initial.mean": None,
    "initial.parameter_mode": None,
    **dict.fromkeys(f"sampling.{key}" for key in ("count", "method", "candidates", "tolerance", "table", "controller")),
    "parameters.distribution": "draws",
    "parameters.scale": "draws",
    "sampling.seed": "draws",
    "feedback.reach": "draws",
    "solver.tolerance": "optimum",
    "solver.max_iterations": "optimum",
    "sampling.warm_start": "optimum",
    "sampling.accuracy": "training",
    "sampling.control": "training",
    "basis": "model",
    "budget.samples": "model",
    "budget.modes": "model",
    "feedback.enrich": "model",
    "control.period": "loop",
    "control.delay": "loop",
    "control.rate": "loop",
    "control.lag": "loop",
    "control.gain": "loop",
    "mismatch": "sensors",
    "mismatch.viscosity": None,  # each run of the challenge is kept under its own
    "feedback.controllers": "selection",
    "feedback.design": "feedback",
    "feedback.discount": "feedback",
    "feedback.validation_count": "feedback",
    "feedback.tt": "tt",
    "budget.tt_samples": "tt",
    "sensors": "sensors",
    "setpoint": "sensors",
    "budget.rounds": "sensors",
    "evaluation": "evaluation",
    "evaluation.verdict": None,  # only whether the rig is judged
    "output": "evaluation",
}
# Keys that released cases lack, with their defaults. There they shape nothing, so released results keep their keys.
_NEWER = {
    "disturbance": (),
    "convection": "standard",
    "grad_div": 0.0,
    "budget.rounds": 10,
    "control.lag": 0.0,
    "control.gain": 1.0,
    **{f"mismatch.{key}": value for key, value in Mismatch().model_dump().items()},
    **dict.fromkeys(("sensors.deviation", "sensors.bias", "sensors.drift")),
}
# A group's results also depend on these groups, and all depend on "physics".
_INCLUDES = {
    "model": ("neighbourhood", "draws", "optimum", "training"),
    "neighbourhood": ("draws",),
    "baseline": ("optimum", "training"),
    "feedback": ("draws", "loop", "baseline"),
    "tt": ("feedback",),
    "sensors": ("feedback", "tt"),
    "selection": ("feedback",),
    "evaluation": ("selection", "sensors", "tt"),
    "verdict": ("sensors",),
}


def digest_of(controller: Controller) -> str:
    """Of all that its file holds, but for its info and its flags."""
    entries = controller._entries().items()
    numbers = (np.asarray(value).tobytes() for name, value in entries if name not in ("info", "flags"))
    return hashlib.sha256(b"".join(numbers)).hexdigest()


def identity_of(controller: Controller) -> str:
    """What a study's runs under this controller are stored by. Files without a digest have theirs under the key."""
    return str(controller.info.get("digest") or controller.info["key"])


def group_of(key: str) -> str | None:
    parts = key.split(".")
    matches = (".".join(parts[:end]) for end in range(len(parts), 0, -1))
    return next((_READ_BY[match] for match in matches if match in _READ_BY), "physics")


def dotted(data: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in data.items():
        if isinstance(value, Mapping):
            yield from dotted(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


class Keys:
    """`equation` is a digest of the mesh and the forms, and `initial(mu)` one of the initial state's fields."""

    def __init__(self, case: Case, equation: str, initial: Callable[[Array], str]) -> None:
        self._values = {key: value for key, value in dotted(case.model_dump()) if (key, value) not in _NEWER.items()}
        self._equation, self._initial = equation, initial
        # Results that draw samples of their own depend on the initial state at any mu. Two stand for them all.
        self._some = [np.zeros(case.parameters.count), np.cos(np.arange(1.0, 1 + case.parameters.count))]
        self._some[1] *= case.parameters.scale
        self._digests: dict[str, str] = {}

    @property
    def physics(self) -> str:
        """The digest that all keys build on."""
        return self._digest("physics")

    def with_physics(self, digest: str) -> Self:
        """The same keys, built on another digest of the physics."""
        other = copy(self)
        other._digests = {"physics": digest}
        return other

    def of(self, group: str, *upstream: Any) -> str:
        """The key of a result of this group, given the keys of the results that it is made from."""
        return key_of(self._digest(group), upstream)

    def of_run(self, group: str, mu: Array, *upstream: Any) -> str:
        """The same for a run of the full model from its initial state at mu."""
        return self.of(group, mu, self._initial(mu), *upstream)

    def _digest(self, group: str) -> str:
        if group not in self._digests:
            own = {key: value for key, value in self._values.items() if group_of(key) == group}
            others = [self._equation]
            if group != "physics":
                others = [self._digest(other) for other in ("physics", *_INCLUDES.get(group, ()))]
            starts = [self._initial(mu) for mu in self._some] if group == "draws" else []
            self._digests[group] = key_of(group, VERSIONS.get(group), own, others, starts)
        return self._digests[group]
