"""The one interface of all controllers: a law that never changes, and loops that hold the memory of a run."""

import json
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.feedback.estimation.trust import Envelope, Trust
from spod_fenicsx.optimal.model import Bounds
from spod_fenicsx.reduced.measurement import Measurement, as_vector
from spod_fenicsx.storage import PathLike, StoredArrays, write_arrays

type Policy = Callable[[Array, float, ArrayLike | None], Array]
"""The control (inputs,) for z, t and mu in one run. It may remember its earlier calls."""


class Controller(ABC):
    """A feedback law. `start()` gives a loop that runs it; any number of loops can share one controller.

    `needs` is what a loop must be told, of "state", "readings", "t" and "mu". `info` records how it was
    designed and, once it has run on the full model, how it did; info["flags"] lists what went wrong there.
    """

    law: ClassVar[str]
    uses_time: bool = False
    senses: ClassVar[str | None] = "state"

    def __init__(self, measurement: Measurement, bounds: Bounds) -> None:
        self.measurement, self.bounds = measurement, bounds
        self.envelope: Envelope | None = None
        self.nodes: Array | None = None  # (dofs, dimension): where a law of the whole state takes each entry
        self.info: dict[str, Any] = {}

    @property
    def needs(self) -> frozenset[str]:
        told = [self.senses, self.uses_time and "t", self.senses and self.measurement.parameters and "mu"]
        return frozenset(name for name in told if isinstance(name, str))

    @property
    def modes(self) -> int:
        return len(self.measurement.projector)

    def start(self) -> "Loop":
        """A fresh loop, with no memory of any other."""
        return StateLoop(self)

    def policy(self) -> Policy:
        """The bare law for one run, on reduced states: it checks nothing, and never falls back."""
        return self._control

    def __call__(self, y: ArrayLike, t: float | None = None, mu: ArrayLike | None = None) -> Array:
        """The control (inputs,) to hold from time t, for the state y (dofs,), without any check of trust.

        The direct calls of a law that plans or filters are all one run, which restarts when t goes back.
        """
        return self.reduced(self.measurement(as_vector(y), mu), t, mu)

    def reduced(self, z: ArrayLike, t: float | None = None, mu: ArrayLike | None = None) -> Array:
        """The control for a state that is already projected, z (modes,)."""
        state = self._checked(z)
        self._warn_if_untold(t, mu)
        return self.bounds.clip(self._direct(state, t or 0.0, mu))

    @cached_property
    def _direct(self) -> Policy:
        return self.policy()

    def _warn_if_untold(self, t: float | None, mu: ArrayLike | None) -> None:
        if t is None and self.uses_time:
            warnings.warn("This controller needs the time and got none. Pass t, or use rig.npz.", stacklevel=3)
        if mu is None and self.measurement.parameters and "mu" in self.needs:
            warnings.warn("This controller needs mu and takes it to be zero. Pass mu, or use rig.npz.", stacklevel=3)

    def _checked(self, z: ArrayLike) -> Array:
        state = as_vector(z)
        if state.shape != (self.modes,):
            raise InputError(f"The reduced state must be shaped ({self.modes},), not {state.shape}.")
        if not np.isfinite(state).all():
            raise InputError("The state holds NaN or infinity, so there is no control for it. Check the measurement.")
        return state

    def _control(self, z: Array, t: float, mu: ArrayLike | None) -> Array:
        """The law as a function of its arguments alone, which is what a tensor train can learn."""
        raise InputError(f"The control of this {self.law} depends on the past. Choose a law of the state alone.")

    @abstractmethod
    def _arrays(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def _from_arrays(cls, stored: StoredArrays) -> Self: ...

    def save(self, path: PathLike) -> None:
        write_arrays(path, "controller", self._entries())

    def _entries(self, prefix: str = "") -> dict[str, Any]:
        entries = {
            "law": self.law,
            "projector": self.measurement.projector,
            "offset": self.measurement.offset,
            "space": self.measurement.space,
            "lower": self.bounds.lower,
            "upper": self.bounds.upper,
            "flags": np.array(self.info.get("flags", []), dtype=str),
            "info": json.dumps(self.info),
        }
        if self.envelope is not None:
            entries |= self.envelope.arrays("envelope_")
        if self.nodes is not None:
            entries["nodes"] = self.nodes
        return {prefix + name: value for name, value in (entries | self._arrays()).items()}

    def __repr__(self) -> str:
        needs = ", ".join(sorted(self.needs)) or "nothing"
        flags = "".join(f"; {flag}" for flag in self.info.get("flags", []))
        return f"<Controller {self.info.get('name', self.law)}: {self.bounds.inputs} input(s), needs {needs}{flags}>"


class Loop(ABC):
    """One run of a controller. `trusted` is false, with a `reason`, while it is beyond what was validated."""

    def __init__(self, envelope: Envelope | None) -> None:
        self._trust = Trust(envelope)
        self.strain = 0.0  # how much a filter's readings have lately surprised it

    @property
    def trusted(self) -> bool:
        return not self._trust.reason

    @property
    def reason(self) -> str:
        return self._trust.reason

    @abstractmethod
    def step(self, measured: ArrayLike, /, t: float | None = None, mu: ArrayLike | None = None) -> Array:
        """The control (inputs,) to hold for the next period, given what the controller `needs`.

        A rig that was designed with set-points also takes `setpoint={name: value}`. A value holds until it is changed,
        and None leaves that output free, as it is at the start.
        """

    def __repr__(self) -> str:
        return f"<Loop: {'trusted' if self.trusted else 'not trusted, as ' + self.reason}>"


class StateLoop(Loop):
    """Runs a law on the full state, or on the part of it that the law measures. Without t it counts its steps.

    It keeps info["rate_limit"]: a `rate` for each input, over the time since its last command or else one `period`.
    """

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.envelope)
        self._controller, self._policy, self._steps = controller, controller.policy(), 0
        self._u = self._command = controller.bounds.clip(np.zeros(controller.bounds.inputs))
        self._limit, self._commanded_at = controller.info.get("rate_limit"), np.inf
        self._period = self._limit["period"] if self._limit else controller.info.get("dt", 0.0)

    def step(self, measured: ArrayLike, /, t: float | None = None, mu: ArrayLike | None = None) -> Array:
        self._controller._warn_if_untold(t, mu)
        t = self._steps * self._period if t is None else t
        u = self._wanted(as_vector(measured), t, mu)
        if self._limit:
            slew = np.multiply(self._limit["rate"], t - self._commanded_at if t > self._commanded_at else self._period)
            u = np.clip(u, self._command - slew, self._command + slew)
        self._command, self._commanded_at, self._steps = u, t, self._steps + 1
        return u.copy()

    def _wanted(self, z: Array, t: float, mu: ArrayLike | None) -> Array:
        controller, trust = self._controller, self._trust
        if controller.senses != "readings":
            with np.errstate(all="ignore"):
                z = controller.measurement(z, mu)
        if controller.envelope is None:
            return controller.bounds.clip(self._policy(controller._checked(z), t, mu))
        trust.judge(np.concatenate([controller.measurement.augmented(mu), z]))
        if not trust.falls_back and np.isfinite(z).all():
            try:
                self._u = controller.bounds.clip(self._policy(z, t, mu))
            except NumericalError:
                trust.lose("the law has no control for this state")
        self._u = trust.action(self._u)
        return self._u


def stored_interface(stored: StoredArrays) -> tuple[Measurement, Bounds]:
    measurement = Measurement(stored["projector"], stored["offset"], str(stored["space"]))
    return measurement, Bounds(stored["lower"], stored["upper"])
