"""A rig's wiring and timing in plain sentences, which every export of it carries."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.exporters.wiring import Entry
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.rig import Rig

_VERDICTS = {
    "settles": "Verdict: settles. On a plant that it was not designed on, the instability is gone.",
    "improves": "Verdict: improves. On a plant that it was not designed on, it beats every open loop.",
    "fails": "WARNING. Verdict: fails. On a plant that it was not designed on, it does not beat every open loop.",
}
_PRESSURE_LEVELS = {
    "outflow": "Its zero is at the open boundary, where p n = viscosity * du/dn.",
    "mean": "Its zero is the mean over the domain.",
}
_SEE_THE_SCRIPT = "as the script of the custom equation defines it"


@dataclass(frozen=True)
class Datasheet:
    """Paragraphs on the `plant` and the `timing`, and one for each of the `sensors` and `inputs`."""

    plant: list[str]
    timing: list[str]
    sensors: list[str]
    inputs: list[str]

    @classmethod
    def of(cls, rig: Rig, wiring: Entry) -> Self:
        return cls(
            _plant(wiring),
            _timing(rig),
            [_sensor(rig, wiring, index) for index in range(rig.sensors.count)],
            [_input(rig, wiring, index) for index in range(rig.bounds.inputs)],
        )

    @property
    def paragraphs(self) -> list[str]:
        """All of it, with the names that C gives the arrays. An empty one parts the topics."""
        sensors = [f"readings[{index}]: {text}" for index, text in enumerate(self.sensors)]
        inputs = [f"u[{index}]: {text}" for index, text in enumerate(self.inputs)]
        return [text for topic in (self.plant, self.timing, sensors, inputs) for text in ("", *topic)]


def period_of(rig: Rig) -> float:
    return float(rig.timing.hold * rig.estimator.dynamics.dt)


def verdict_of(controller: Controller) -> list[str]:
    """The verdict and the sentences that support it, as far as the file has them."""
    verdict, summary = controller.info.get("verdict"), controller.info.get("assessment", {}).get("summary", [])
    sentences = [summary] if isinstance(summary, str) else list(map(str, summary))
    return [_VERDICTS.get(verdict, f"Verdict: {verdict}."), *sentences] if verdict else sentences


def _vector(values: Sequence[float | str]) -> str:
    texts = [value if isinstance(value, str) else f"{value + 0.0:.9g}" for value in values]
    return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"


def _cleaned(values: ArrayLike, size: float = 0.0) -> list[Any]:
    """With zeros for a mesher's rounding errors, which are small beside the largest value or `size`."""
    return list(np.where(np.abs(values) < 1e-10 * np.abs(values).max(initial=size), 0.0, values))


def _point(wiring: Entry, position: Sequence[float]) -> str:
    others = [*wiring.get("domain", ()), *(sensor.get("position", ()) for sensor in wiring["sensors"])]
    return _vector(_cleaned(position, max((abs(value) for point in others for value in point), default=0.0)))


def _box(corners: Sequence[Sequence[float]]) -> str:
    low, high = _cleaned(corners)
    sides = [(axis, f"{a:.6g}", f"{b:.6g}") for axis, a, b in zip("xyz", low, high, strict=False)]
    return ", ".join(f"{axis} = {a}" if a == b else f"{axis} from {a} to {b}" for axis, a, b in sides)


def _place(wiring: Entry, groups: Sequence[str]) -> str:
    boxes = wiring.get("groups", {})
    return " and ".join(f'"{name}" ({_box(boxes[name])})' if name in boxes else f'"{name}"' for name in groups)


def _plant(wiring: Entry) -> list[str]:
    if "equation" not in wiring:
        return [
            "NOT KNOWN: what the sensors measure and how the inputs act. This file does not hold its case. "
            "Export the rig from its run folder, or fit it again."
        ]
    text = f"The plant: the {wiring['equation']} equation"
    text += f", with viscosity {wiring['viscosity']:.9g} at mu = 0" if "viscosity" in wiring else ""
    text += f", on a domain with {_box(wiring['domain'])}." if "domain" in wiring else "."
    text += " All numbers are in the units of its case. Names in quotes are those of its outputs and boundary groups."
    if "domain" in wiring:
        return [text]
    return [
        text,
        "NOT KNOWN: where the boundary groups lie, and the readings in the steady state. An earlier release wrote "
        "this rig. See the case's mesh, or fit the rig again.",
    ]


def _timing(rig: Rig) -> list[str]:
    delay = rig.timing.delay * rig.estimator.dynamics.dt
    text = f"Call it every {period_of(rig):.9g} units of time. Read the sensors just before each new command. "
    text += f"The command must begin to act {f'{delay:.9g} later' if delay else 'at once'}, and be held for one period."
    if lag := rig.timing.lag * rig.estimator.dynamics.dt:
        text += f" The rig expects an actuator with a first-order lag of time constant {lag:.9g}."
    if rig.timing.gain != 1:
        text += f" It expects the actuator to deliver {rig.timing.gain:.9g} times the command. The bounds below are "
        text += "those of the command, and the profiles are those of a delivered u."
    if rig.listening:
        text += f" In its first {rig.listening} call(s) it only reads, and leaves the control at rest."
    return [text]


def _sensor(rig: Rig, wiring: Entry, index: int) -> str:
    sensor, (low, high) = wiring["sensors"][index], rig.estimator.plausible[:, index]
    text = f'"{sensor["name"]}", ' if "name" in sensor else ""
    text += f"{sensor['scale']:.9g} times " if sensor.get("scale", 1) != 1 else ""
    text += _quantity(wiring, sensor)
    if "steady" in sensor:
        text += f" It reads {sensor['steady']:.6g} in the steady state without control, at mu = 0."
    text += f" The rig expects noise of standard deviation {np.sqrt(rig.estimator.noise[index]):.3g}, "
    return text + f"and ignores a reading below {low:.6g} or above {high:.6g}."


def _quantity(wiring: Entry, sensor: Entry) -> str:
    at, on = f"at {_point(wiring, sensor.get('position', ()))}", _place(wiring, sensor.get("groups", ()))
    along = _vector(sensor.get("direction", ()))
    per_depth = "per unit of density (in 2D, also per unit of depth)"
    match sensor.get("quantity"):
        case "velocity":
            return f"the {'xyz'[sensor['component']]} velocity {at}."
        case "temperature":
            return f"the temperature {at}."
        case "state":
            return f"component {sensor['component']} of the state {at}."
        case "pressure":
            level = _PRESSURE_LEVELS.get(wiring.get("pressure_level", ""), "Where its zero lies is NOT KNOWN.")
            return f"the pressure over the density {at}. {level}"
        case "force":
            return f"the fluid's force on {on}, {per_depth}, in a dot product with {along}."
        case "moment":
            return f"the fluid's anticlockwise moment on {on} about {_centre(sensor)}, {per_depth}."
        case "volume flux":
            return f"the volume flux into the domain through {on}."
        case "diffusive flux":
            field = f"component {sensor['component']}" if "component" in sensor else "the last component"
            field = "heat" if wiring["equation"] == "boussinesq" and "component" not in sensor else field
            return f"the diffusive flux of {field} into the domain through {on}."
        case "heat transport":
            return f"the mean over the domain of the heat flux u T - diffusivity grad T, in a dot product with {along}."
        case "reaction":
            return f"the reaction on {on}, {_SEE_THE_SCRIPT}."
        case "functional":
            return f"an integral of the state, {_SEE_THE_SCRIPT}."
    return "a quantity that is NOT KNOWN."


def _centre(entry: Entry) -> str:
    return _vector(entry["centre"]) if "centre" in entry else "its centroid"


def _input(rig: Rig, wiring: Entry, index: int) -> str:
    entry, lower, upper = wiring["inputs"][index], rig.bounds.lower[index], rig.bounds.upper[index]
    text = _action(wiring, entry)
    if "support" in entry and "groups" not in entry:
        text += f" It acts within {_box(entry['support'])}."
    if "peak" in entry:
        peak, place = _vector(_cleaned(entry["peak"])), _point(wiring, entry["peak_position"])
        text += f" At u = 1 its largest value is {peak}, at {place}."
    elif "integral" in entry:
        text += f" At u = 1 its integral is {_vector(_cleaned(entry['integral']))}."
    limits = [f"{word} {value:.9g}" for word, value in (("at least", lower), ("at most", upper)) if np.isfinite(value)]
    text += f" u is {' and '.join(limits)}." if limits else " u has no bounds."
    if np.isfinite(slew := rig.timing.slew[index]):
        text += f" It changes by at most {slew:.9g} from one command to the next."
    return text


def _action(wiring: Entry, entry: Entry) -> str:
    groups, profile = entry.get("groups", ()), f"u * [{', '.join(entry.get('profile', ()))}]"
    match kind := entry.get("kind"):
        case "jets":
            text = f"the volume flux into the domain through {_place(wiring, groups[:1])}"
            text += f", and out of it through {_place(wiring, groups[1:])}" if groups[1:] else ""
            way = f"radial from {_centre(entry)}" if "centre" in entry else "along the slot's mean normal"
            return f"{text}. The velocity is {way}, and its size is half a sine wave across the slot."
        case "rotation":
            return f"the anticlockwise angular velocity of the wall {_place(wiring, groups)} about {_centre(entry)}."
        case "velocity" | "temperature":
            base = f", which is otherwise [{', '.join(entry['added_to'])}]" if "added_to" in entry else ""
            return f"adds {profile} to the {kind} on {_place(wiring, groups)}{base}."
        case "flux":
            return f"adds {profile} to the flux viscosity * dy/dn on {_place(wiring, groups)}, with n outwards."
        case "body force":
            return f"adds the body force {profile}, per unit of density."
    if "support" in entry:
        return f"{'a boundary value' if 'peak' in entry else 'a load'}, {_SEE_THE_SCRIPT}."
    return "its place, profile and sign are NOT KNOWN."
