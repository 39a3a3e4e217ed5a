"""The same small problems in any units."""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import ufl

from spod_fenicsx import Dirichlet, Equation, FullModel, load_case, optimize
from spod_fenicsx.fem.model import PartitionedModel
from spod_fenicsx.stack import MPI

GEOMETRY = """
Point(1) = {0, 0, 0}; Point(2) = {2*L, 0, 0}; Point(3) = {2*L, L, 0}; Point(4) = {0, L, 0};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{1, 3} = 2*N + 1; Transfinite Curve{2, 4} = N + 1; Transfinite Surface{1} = {1, 2, 3, 4} Right;
Physical Curve("bottom") = {1}; Physical Curve("right") = {2}; Physical Curve("top") = {3};
Physical Curve("left") = {4}; Physical Surface("domain") = {1};
"""


@dataclass(frozen=True)
class Units:
    """What one unit of the plain problem measures, and the temperature that its zero has."""

    length: float = 1.0
    time: float = 1.0
    heat: float = 1.0
    control: float = 1.0
    cost: float = 1.0
    offset: float = 0.0

    @classmethod
    def random(cls, seed):
        generator = np.random.default_rng(seed)
        length, time, heat, control, cost = (10 ** generator.uniform([-6, -4, -3, -8, -8], [3, 4, 3, 4, 8])).tolist()
        return cls(length, time, heat, control, cost, heat * generator.uniform(30, 300))

    @property
    def speed(self):
        return self.length / self.time

    def field(self, size, text):
        """`text` is written in X and Y, the plain problem's coordinates."""
        return f"{size!r} * ({text})".replace("X", f"(x/{self.length!r})").replace("Y", f"(y/{self.length!r})")

    def common(self, folder, cells, end, steps):
        path = folder / f"box-{self.length}-{cells}.geo"
        path.write_text(f"L = {self.length!r}; N = {cells};{GEOMETRY}")
        return {
            "mesh": {"file": str(path)},
            "time": {"end": end * self.time, "steps": steps},
            "parameters": {"count": 1},
            "control": {"lower": -0.5 * self.control, "upper": 0.5 * self.control},
        }


def layer(units, folder, cells=3):
    """Rolls in a layer that is heated from below. Returns the case, its equation, and each field's unit and level."""
    field, diffusion, wall = units.field, units.length * units.speed, {"velocity": [0, 0]}
    heaters = [field(units.heat / units.control, text) for text in ("cos(pi*X)", "sin(pi*X)")]
    case = units.common(folder, cells, 8, 8) | {
        "equation": "boussinesq",
        "viscosity": 0.01 * diffusion,
        "diffusivity": 0.014 * diffusion,
        "buoyancy": [0, units.speed / units.time / units.heat],
        "initial": {
            "start": "steady",
            "mean": [0, 0, field(units.heat, "0.1 * sin(pi*Y) * cos(pi*X)")],
            "parameter_mode": [0, 0, field(units.heat, "0.1 * sin(pi*Y) * sin(pi*X)")],
            "develop": 12 * units.time,
        },
        "boundary": [
            {"group": "left", "periodic": "right"},
            wall | {"group": "top", "temperature": units.offset - 0.5 * units.heat},
            wall | {"group": "bottom", "temperature": units.offset + 0.5 * units.heat, "heaters": heaters},
        ],
        "output": [
            {"name": "nusselt", "heat_transport": [0, 1], "scale": 1 / (0.014 * units.speed * units.heat)},
            {"name": "heat", "flux": {"group": "bottom"}, "scale": 1 / (0.028 * diffusion * units.heat)},
        ],
        "cost": {
            "state": "none",
            "outputs": {"nusselt": units.cost},
            "control_weight": 0.1 * units.cost / units.control**2,
        },
    }
    return case, None, [units.speed, units.speed, units.heat], [0, 0, units.offset]


def channel(units, folder, cells=3):
    """A channel flow that a blowing wall and a body force steer towards a low drag."""
    field, push = units.field, units.speed / units.control
    case = units.common(folder, cells, 2, 8) | {
        "equation": "navier-stokes",
        "viscosity": 0.02 * units.length * units.speed,
        "initial": {"mean": [0, field(units.speed, "sin(pi*X) * sin(pi*Y)")]},
        "boundary": [
            {
                "group": "left",
                "velocity": [field(units.speed, "4*Y*(1 - Y)"), 0],
                "parameter_mode": [field(units.speed, "0.2*sin(2*pi*Y)"), 0],
            },
            {"group": "top", "velocity": [0, 0]},
            {"group": "bottom", "control_modes": [[0, field(push, "sin(pi*X)")]]},
            {"group": "right", "outflow": True},
        ],
        "actuator": [{"force": [0, field(push / units.time, "exp(-4*(X - 1)^2)")]}],
        "output": [
            {
                "name": "drag",
                "force": {"group": "top", "direction": [1, 0]},
                "scale": units.time / units.speed / units.length**2,
            },
            {"name": "tap", "pressure": [units.length, 0.4 * units.length], "scale": units.speed**-2},
        ],
        "cost": {
            "state": "none",
            "outputs": {"drag": units.cost},
            "squares": {"tap": units.cost},
            "control_weight": 0.1 * units.cost / units.control**2,
        },
    }
    return case, None, [units.speed] * 2, [0, 0]


def reactor(units, folder, cells=3):
    """A user's equation: a concentration, in a unit of its own, and a temperature that drive each other."""

    def equation(domain):
        from dolfinx import fem  # only once spod_fenicsx has loaded the stack

        numbers = units.length, 1 / units.time, units.heat, units.offset, units.control, units.cost
        length, rate, heat, offset, control, cost = (fem.Constant(domain.mesh, number) for number in numbers)
        dx, x = domain.dx, ufl.SpatialCoordinate(domain.mesh)

        def dynamics(y, v):
            amount, excess = y[0], (y[1] - offset) / heat
            made = (excess - 0.2 * amount * excess) * v[0] + heat * (0.3 * excess - amount) * v[1]
            return rate * (made - 0.05 * length**2 * ufl.inner(ufl.grad(y), ufl.grad(v))) * dx

        return Equation(
            element=("Lagrange", 1, (2,)),
            mass=lambda y, v: ufl.inner(y, v) * dx,
            dynamics=dynamics,
            controls=[lambda v: rate * heat / control * x[0] / length * v[1] * dx],
            dirichlet=[Dirichlet("left", lambda x: units.offset + 0 * x[0], components=[1])],
            cost=lambda y, v: cost / length**2 * y[0] * v[0] * dx,
        )

    start = {"start": "steady", "mean": [units.field(1.0, "cos(X + Y)"), units.field(units.heat, "X * (Y - 0.5)")]}
    case = units.common(folder, cells, 4, 8) | {
        "equation": "custom",
        "initial": start | {"parameter_mode": [units.field(0.3, "sin(3*Y)"), 0]},
        "cost": {"control_weight": 0.1 * units.cost / units.control**2},
    }
    return case, equation, [1, units.heat], [0, units.offset]


def model_of(problem, units, folder, settings=None):
    """The full model, and the map from its states to those of the plain problem."""
    case, equation, sizes, levels = problem(units, folder)
    model = FullModel(load_case(case, settings or {}), equation=equation)
    components = model.layout.components
    return model, lambda y: (y - np.array(levels)[components]) / np.array(sizes)[components]


def optimal_costs(folder, comm):
    """Of a layer and a reactor with offsets, in the plain problem's units."""
    costs, units = [], Units.random(0)
    for problem in (layer, reactor):
        case, equation, *_ = problem(units, folder)
        with PartitionedModel(load_case(case), comm, equation) as model:
            best = optimize(model.at([0.5]), model.initial_state([0.5]), tolerance=1e-8)
            costs.append(best.cost / (units.cost * units.time))
    return costs


if __name__ == "__main__":
    own = Path(sys.argv[1]) / str(MPI.COMM_WORLD.rank)
    own.mkdir()
    np.save(own / "costs.npy", optimal_costs(own, MPI.COMM_WORLD))
