"""The controller for a rig: a few readings in, a control out, with no clock, no mu and no end."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback.estimation.compensator import Compensation, Compensator
from spod_fenicsx.feedback.estimation.filter import Filter
from spod_fenicsx.feedback.estimation.predictive import STAGES, Plans, Predictive
from spod_fenicsx.feedback.estimation.sensors import Sensors
from spod_fenicsx.feedback.estimation.setpoints import Holder, SetPoints
from spod_fenicsx.feedback.estimation.watch import Settling, StuckSensors
from spod_fenicsx.feedback.interface import Controller, Loop, Policy, stored_interface
from spod_fenicsx.feedback.surrogate.tensor_train import TrainLaw
from spod_fenicsx.feedback.timing import Actuator, Timing
from spod_fenicsx.optimal.model import Bounds
from spod_fenicsx.reduced.measurement import Measurement, as_vector
from spod_fenicsx.storage import StoredArrays

# An estimate this many times as far out as the envelope is lost, and the filter starts again from the readings.
LOST = 3.0

type Law = TrainLaw | Predictive | Compensator
_PREFIXES: dict[type[Law], str] = {Predictive: "plan_", Compensator: "linear_", TrainLaw: "law_"}


@dataclass(frozen=True)
class Regulation:
    """The filter's (z, u) is to rest at target @ [1, mu], and a distance d from there costs d' weights d.

    The loop does not use it. It lets the verdict give a rival the very model that the rig has.
    """

    target: Array
    weights: Array


class Rig(Controller):
    """A filter's estimate of [mu, z], and the law `inner` on it within `limits`.

    The law is asked for the time at which its command will act, and averaged over the period for which that is
    held. It looks further ahead by `lead` steps, by the actuator's time constant, which undoes its lag, and by the
    delay that the filter finds. For its first `listening` periods a loop only reads.
    It loses trust if its strain passes `most_strain`, and warns if it is overdue by `settling`. The filter's last
    `hidden` parameters are no part of the case's mu: they are disturbances, and how the plant and its hardware
    differ from the model. A law that is a `Compensator` takes the readings instead, and the filter only judges trust.
    """

    law = "rig"
    senses = "readings"

    def __init__(
        self,
        measurement: Measurement,
        bounds: Bounds,
        sensors: Sensors,
        estimator: Filter,
        inner: Law,
        limits: Bounds,
        timing: Timing,
        listening: int = 0,
        lead: float = 0.0,
        most_strain: float = np.inf,
    ) -> None:
        super().__init__(measurement, bounds)
        self.sensors, self.estimator, self.inner, self.limits = sensors, estimator, inner, limits
        self.timing, self.listening, self.lead, self.most_strain = timing, listening, lead, most_strain
        self.settling, self.hidden = Settling(), 0
        self.setpoints: SetPoints | None = None
        self.regulation: Regulation | None = None

    def start(self) -> "RigLoop":
        return RigLoop(self)

    def __call__(self, y: ArrayLike, t: float | None = None, mu: ArrayLike | None = None) -> Array:
        """For the readings, or for a whole state if the sensors are entries of it."""
        if np.size(y) == self.sensors.count or self.sensors.outputs:
            return self.reduced(y, t)
        return self.reduced(self.measurement(as_vector(y)), t)

    def policy(self) -> Policy:
        loop, latest = self.start(), -np.inf

        def control(readings: Array, t: float, mu: ArrayLike | None) -> Array:
            nonlocal loop, latest
            loop, latest = self.start() if t < latest else loop, t
            return loop.step(readings)

        return control

    def _checked(self, z: ArrayLike) -> Array:
        readings = np.atleast_1d(np.full(self.sensors.count, np.nan) if z is None else as_vector(z))
        if readings.shape != (self.sensors.count,):
            raise InputError(
                f"The rig reads {self.sensors.count} sensor(s), not an array shaped {readings.shape}. "
                "Pass one number for each, in the order of its info, and NaN for one that is missing."
            )
        return readings

    def _arrays(self) -> dict[str, Any]:
        own = {"listening": self.listening, "lead": self.lead, "most_strain": self.most_strain, **vars(self.timing)}
        if (self.timing.lag, self.timing.gain) == (0, 1):  # as in released files, so that they keep their digests
            del own["lag"], own["gain"]
        own |= vars(self.settling) if self.settling.periods else {}
        own |= {"hidden": self.hidden} if self.hidden else {}
        own |= self.setpoints.arrays("setpoint_") if self.setpoints else {}
        own |= {f"regulation_{name}": value for name, value in vars(self.regulation).items()} if self.regulation else {}
        limits = {f"law_{name}": value for name, value in vars(self.limits).items()}
        inner = self.inner.arrays(_PREFIXES[type(self.inner)])
        return own | limits | self.sensors.arrays() | self.estimator.arrays("filter_") | inner

    @classmethod
    def _from_arrays(cls, stored: StoredArrays) -> Self:
        actuator = float(stored.get("lag", 0.0)), float(stored.get("gain", 1.0))
        kind = next((kind for kind in (Predictive, Compensator) if stored.section(_PREFIXES[kind])), TrainLaw)
        rig = cls(
            *stored_interface(stored),
            Sensors.from_arrays(stored),
            Filter.from_arrays(stored.section("filter_")),
            kind.from_arrays(stored.section(_PREFIXES[kind])),
            Bounds(stored["law_lower"], stored["law_upper"]),
            Timing(int(stored["hold"]), int(stored["delay"]), stored["slew"], *actuator),
            int(stored["listening"]),
            float(stored["lead"]),
            float(stored["most_strain"]),
        )
        rig.settling = Settling(float(stored.get("calm", np.inf)), int(stored.get("periods", 0)))
        rig.hidden = int(stored.get("hidden", 0))
        rig.setpoints = SetPoints.from_arrays(points) if (points := stored.section("setpoint_")) else None
        rig.regulation = Regulation(aim["target"], aim["weights"]) if (aim := stored.section("regulation_")) else None
        return rig


class RigLoop(Loop):
    """`step(readings)` once a control period. `mu` is its present estimate of the parameters in the dynamics."""

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig.envelope)
        self._rig, self._actuator = rig, Actuator(rig.timing, rig.bounds)
        self._rest, self._silence = self._actuator.command, 0
        self._listening, self._unsettled = rig.listening, 0
        self._holder = None if rig.setpoints is None else Holder(rig.setpoints)
        self._shift, self._push = np.zeros_like(rig.estimator.mean), np.zeros(rig.bounds.inputs)
        self._stuck = StuckSensors(np.sqrt(rig.estimator.noise))
        self._law = _started(rig)
        self._restart()

    @property
    def mu(self) -> Array:
        return self._estimate.x[: -len(self._estimate.change) - self._rig.hidden].copy()

    @property
    def estimate(self) -> Array:
        """[mu, z] in the filter's coordinates, for the time of the next readings."""
        return self._estimate.x.copy()

    @property
    def trusted(self) -> bool:
        return not self.reason

    @property
    def reason(self) -> str:
        """An overdue rig goes on, since a weaker oscillation is still a gain."""
        overdue = self._unsettled > self._rig.settling.periods
        return self._trust.reason or "the flow does not settle as it did in validation" * overdue

    def step(
        self,
        measured: ArrayLike,
        /,
        t: float | None = None,
        mu: ArrayLike | None = None,
        *,
        setpoint: Mapping[str, float | None] | None = None,
    ) -> Array:
        rig, readings = self._rig, self._rig._checked(measured)
        if setpoint:
            if self._holder is None:
                raise InputError("This rig has no set-points. Design one with a [setpoint] section.")
            self._holder.want(setpoint)
        with np.errstate(all="ignore"):
            stuck = self._stuck(readings, float(rig.estimator.distance(self._estimate.x)))
            readings = np.where(stuck, np.nan, readings)
            rig.estimator.correct(self._estimate, readings)
            usable = rig.estimator.usable(readings)
            self._judge(readings, usable, stuck)
            readings = np.where(usable, readings, np.nan)
            self._hold_setpoints(readings)
            if (u := None if self._listening or self._trust.falls_back else self._command(readings)) is None:
                u = self._rest
                self._law.forget()
            self._listening = max(0, self._listening - 1)
            u, before = self._actuator.give(self._trust.action(u)), self._estimate.u
            for applied in [self._actuator.act() for _ in range(rig.timing.hold)]:
                try:
                    rig.estimator.predict(self._estimate, applied)
                except np.linalg.LinAlgError:
                    self._estimate.x = self._estimate.x * np.nan
            self._estimate.swing = self._estimate.u - before
            if rig.timing.lag:
                self._estimate.jump = self._actuator.slope
        return u.copy()

    def _restart(self) -> None:
        self._estimate = self._rig.estimator.start(self._actuator.command)
        self.strain = 0.0
        self._law.forget()

    def _judge(self, readings: Array, usable: Array, stuck: Array) -> None:
        rig, trust = self._rig, self._trust
        x = np.concatenate([[1.0], self._estimate.x])
        self.strain = float(self._estimate.strain)
        self._silence = 0 if usable.any() else self._silence + 1
        trust.judge(x)
        if not self.strain <= rig.most_strain or (np.isfinite(readings) & ~usable).any():
            trust.lose("the readings are unlike those that it was validated on")
        if rig.envelope is not None and self._silence > rig.envelope.patience:
            trust.lose("no sensor has given a reading for too long")
        if stuck.any():
            trust.lose(f"reading {stuck.argmax() + 1} has stopped changing, so its sensor may be stuck")
        self._unsettled = rig.settling.count(self._unsettled, float(rig.estimator.distance(x[1:] - self._shift)))
        if not np.isfinite(x).all() or (rig.envelope is not None and rig.envelope.distance(x) > LOST):
            self._restart()
            rig.estimator.correct(self._estimate, readings)
            self._estimate.strain = 0.0

    def _hold_setpoints(self, readings: Array) -> None:
        if (holder := self._holder) is not None:
            estimate = self._estimate
            holder.update(estimate.x, estimate.u, readings, acting=not (self._listening or self._trust.reason))
            self._shift, self._push = holder.points.shifts @ holder.offsets, holder.points.pushes @ holder.offsets

    def _command(self, readings: Array) -> Array | None:
        law = self._law
        u = law(readings, self._actuator.command) if isinstance(law, Compensation) else self._mean_ahead()
        if u is None:
            self._trust.lose("the law has no control for this state")
        return u

    def _mean_ahead(self) -> Array | None:
        rig, x, change = self._rig, self._estimate.x, self._estimate.change
        controls: list[Array] = []
        gain, delay = rig.estimator.allowances(x)
        with suppress(np.linalg.LinAlgError):
            for u in self._actuator.under_way():
                x, change, _ = rig.estimator.ahead(x, change, u)
            for _ in range(rig.timing.hold):
                if controls:
                    x, change, _ = rig.estimator.ahead(x, change, controls[-1])
                point = x - self._shift
                point[-len(change) :] += (rig.lead + rig.timing.lag + delay) * change
                if (control := self._law(point, change)) is None:
                    break
                controls.append(rig.bounds.clip(control + self._push) if self._holder else control)
        return np.mean(controls, axis=0) / (gain * rig.timing.gain) if len(controls) == rig.timing.hold else None


class _Train:
    """A tensor train, called as `Plans` is."""

    def __init__(self, train: TrainLaw, limits: Bounds) -> None:
        self._law = train.bounded(limits, np.inf)

    def __call__(self, x: Array, change: Array) -> Array | None:
        u = self._law(0.0, x[: -len(change)], x[-len(change) :])
        return u if u is not None and np.isfinite(u).all() else None

    def forget(self) -> None:
        """It has no memory."""


def _started(rig: Rig) -> Plans | _Train | Compensation:
    dynamics, inner = rig.estimator.dynamics, rig.inner
    if isinstance(inner, Compensator):
        return Compensation(inner)
    law = Plans(inner, dynamics, rig.limits) if isinstance(inner, Predictive) else _Train(inner, rig.limits)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for _ in range(STAGES):  # compiles it, before time counts
            law(rig.estimator.mean, np.zeros(len(dynamics.hessians)))
    return law


def portable(rig: Rig, name: str, mu: ArrayLike | None) -> tuple[Rig, list[str]]:
    return rig, []
