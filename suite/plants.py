"""The plants that a change of the design is judged on. Each states its physics and its hardware, and nothing else."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import equations as e
from spring import SPRING, spring

FLOWS = Path(__file__).with_name("flows")


@dataclass(frozen=True)
class Plant:
    """`part` is "quick", "long", "published" for the field's records, or "aside" for those that are run only once a
    design is final. A plant whose optima take too long has its snapshots under the rig that it comes `after`."""

    part: str
    case: object
    equation: Callable | None = None
    overrides: dict = field(default_factory=dict)
    after: str = ""


SLOTS = {"mesh.size": 0.1, "time.end": 2.5, "time.steps": 100, "initial.develop": 3, "sensors.count": 3}
LIFT = {"name": "lift", "force": {"group": "cylinder", "direction": [0, 1]}, "scale": 20}
STEP = {"mesh.file": "builtin:step.geo", "mesh.size": 0.18, "viscosity": 0.004}
GUSTS = {"group": "inlet", "velocity": ["4*y*(1 - y)", "0"], "deviation": 0.1, "correlation_time": 4}
FEW = {"sampling.count": 2}  # where an optimum takes minutes
RE_400 = {"viscosity": 0.00025, "feedback.enrich": 2}
PINBALL_100 = {"mesh.size": 2.8, "viscosity": 0.01, "parameters.count": 0, "sensors.count": 9}
FINER = {"mesh.size": 2.0, "feedback.enrich": 2}

PLANTS = {
    "ginzburg-landau": Plant("long", e.GINZBURG_LANDAU, e.ginzburg_landau),
    "noisy-waves": Plant("long", e.NOISY_GINZBURG_LANDAU, e.noisy_ginzburg_landau),
    "flame": Plant("long", e.KURAMOTO_SIVASHINSKY, e.kuramoto_sivashinsky),
    "brusselator": Plant("quick", e.BRUSSELATOR, e.brusselator),
    "schloegl": Plant("quick", e.SCHLOEGL, e.schloegl),
    "fujita": Plant("quick", e.FUJITA, e.fujita),
    "allen-cahn": Plant("quick", e.ALLEN_CAHN, e.allen_cahn),
    "runaway": Plant("quick", e.RUNAWAY, e.runaway),
    "fitzhugh-nagumo": Plant("aside", e.FITZHUGH_NAGUMO, e.fitzhugh_nagumo),
    "fisher": Plant("aside", e.FISHER, e.fisher),
    "pendulums": Plant("aside", e.PENDULUMS, e.pendulums),
    "slots": Plant("long", "cylinder", overrides=SLOTS),
    "lift": Plant(
        "long",
        "cylinder",
        overrides=SLOTS | {"outputs": [LIFT], "sensors.outputs": "lift", "setpoint.lift": [-0.2, 0.2]},
    ),
    "jets": Plant("long", "jet-cylinder"),
    "square": Plant("long", FLOWS / "square.toml", overrides=FEW),
    "spring": Plant("long", SPRING, spring),
    "pinball": Plant("long", "pinball", overrides={"mesh.size": 2.8}),
    "step": Plant("long", "step", overrides=STEP),
    "gusts": Plant("long", "step", overrides=STEP | {"disturbance": [GUSTS]}),
    "convection": Plant("long", "convection", overrides={"mesh.size": 0.32}),
    "rotating": Plant("long", FLOWS / "rotating.toml"),
    "lid": Plant("aside", FLOWS / "lid.toml"),
    "four-jets": Plant("published", "four-jets", overrides=FEW | {"feedback.enrich": 2}),
    "four-jets-400": Plant("published", "four-jets", overrides=RE_400, after="four-jets"),
    "one-tap": Plant("published", "jet-cylinder", overrides={"sensors.outputs": "upper-tap"}),
    "pinball-100": Plant("published", "pinball", overrides=PINBALL_100),
    "pinball-100-fine": Plant("published", "pinball", overrides=PINBALL_100 | FINER, after="pinball-100"),
}
