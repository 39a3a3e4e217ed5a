"""The suite's equations. Each function gives the forms, and the dictionary above it the case."""

from pathlib import Path

import ufl
from ufl import grad, inner

from spod_fenicsx import Dirichlet, Equation, Output

LINE = str(Path(__file__).with_name("line.geo"))
PAIR = ("Lagrange", 1, (2,))


def on_a_line(size, end, steps, initial, **sections):
    return {
        "equation": "custom",
        "mesh": {"file": LINE, "size": size},
        "time": {"end": end, "steps": steps, "scheme": "bdf2"},
        "parameters": {"count": 3},
        "initial": initial,
    } | sections


def on_a_plate(initial, **sections):
    return {
        "equation": "custom",
        "mesh": {"file": "builtin:square.geo", "size": 0.12},
        "time": {"end": 4.0, "steps": 32, "scheme": "bdf2"},
        "parameters": {"count": 4},
        "initial": {"mean": initial, "parameter_mode": "0.2 * cos((k-1)%2*pi*x) * cos((k-1)//2*pi*y) / k"},
        "cost": {"control_weight": 0.1},
    } | sections


def reacting(domain, diffusion, reaction, heaters, element=("Lagrange", 1), **more):
    """y_t = diffusion Lap y + reaction(y) + sum_i u_i heaters[i], where the heaters act on the first component."""
    dx = domain.dx(degree=4)
    return Equation(
        element=element,
        mass=lambda y, v: inner(y, v) * dx,
        dynamics=lambda y, v: (inner(reaction(y), v) - inner(diffusion * grad(y), grad(v))) * dx,
        controls=[lambda v, shape=shape: shape * (v[0] if v.ufl_shape else v) * dx for shape in heaters],
        cost=lambda y, v: inner(y, v) * dx,
        **more,
    )


def bump(domain, centre, width):
    x = ufl.SpatialCoordinate(domain.mesh)
    return ufl.exp(-sum((x[i] - at) ** 2 for i, at in enumerate(centre)) / width**2)


GINZBURG_LANDAU = on_a_line(
    0.01,
    50,
    100,
    {
        "mean": ["0.3*exp(-100*(x - 0.5)^2)", "0"],
        "parameter_mode": ["0", "0.2*exp(-100*(x - 0.5)^2)*cos(8*k*x)"],
        "develop": 50,
    },
    sensors={"points": [[0.54]]},
    control={"delay": 0.5},
)


def ginzburg_landau(domain):
    """A model of a wake, on [-25, 25]: it oscillates, and carries waves downstream. One probe, and a delay."""
    x, turn = 50 * ufl.SpatialCoordinate(domain.mesh)[0] - 25, ufl.as_matrix([[0, -1], [1, 0]])

    def reaction(q):
        slope = q.dx(0) / 50
        return (0.45 - 0.005 * x**2 - inner(q, q)) * q - 2 * slope - 0.4 * turn * slope

    ends = Dirichlet(["left", "right"])
    diffusion = (ufl.Identity(2) - turn) / 50**2
    return reacting(domain, diffusion, reaction, [bump(domain, [0.48], 0.02)], ("Lagrange", 2, (2,)), dirichlet=[ends])


BRUSSELATOR = on_a_line(
    0.04,
    20,
    80,
    {"mean": ["0.3", "0"], "parameter_mode": ["0.1*cos((k-1)*pi*x)", "0"], "develop": 20},
    sensors={"count": 2},
    control={"lower": -1.0, "upper": 1.0, "lag": 0.3},
    cost={"control_weight": 0.1},
)


def brusselator(domain):
    """A chemical oscillator, about its equilibrium (1, 2.3), with a slow and bounded feed."""

    def reaction(y):
        a, b = 1 + y[0], 2.3 + y[1]
        return ufl.as_vector([1 - 3.3 * a + a**2 * b, 2.3 * a - a**2 * b])

    return reacting(domain, 0.1, reaction, [bump(domain, [0.2], 0.25)], PAIR)


NOISY_GINZBURG_LANDAU = on_a_line(
    0.0125,
    50,
    200,
    {},
    parameters={"count": 1},
    disturbance=[{"force": [1, 1], "deviation": 0.1, "white": True}],
    sensors={"outputs": ["real", "imaginary"], "deviation": 0.0014},
    cost={"control_weight": 1 / 49},
)


def noisy_ginzburg_landau(domain):
    """The same waves without their saturation, under unit white noise. No controller gets below a mean cost of 44.67.

    The parameters are Bagheri's, and the best places of the sensor and the actuator are Oehler's.
    """
    x, turn, dx = 50 * ufl.SpatialCoordinate(domain.mesh)[0] - 25, ufl.as_matrix([[0, -1], [1, 0]]), domain.dx(degree=6)

    def dynamics(q, v):
        slope = q.dx(0) / 50
        change = (0.37 - 0.005 * x**2) * q - 2 * slope - 0.4 * turn * slope
        return (inner(change, v) - inner(slope - turn * slope, v.dx(0) / 50)) * dx

    def around(centre, component):
        return lambda v: ufl.exp(-((x - centre) ** 2) / 0.32) * v[component] * dx

    return Equation(
        element=("Lagrange", 2, (2,)),
        mass=lambda q, v: inner(q, v) * dx,
        dynamics=dynamics,
        cost=lambda q, v: 50 * inner(q, v) * dx,
        controls=[around(-1.121, component) for component in (0, 1)],
        outputs=[Output(name, around(1.087, k), scale=50) for k, name in enumerate(("real", "imaginary"))],
        dirichlet=[Dirichlet(["left", "right"])],
    )


KURAMOTO_SIVASHINSKY = on_a_line(
    1 / 32,
    40,
    160,
    {"parameter_mode": ["cos(2*pi*k*x + k)", 0], "develop": 100},
    sensors={"points": [[(k + 0.5) / 8] for k in range(8)]},
    control={"lower": -0.5, "upper": 0.5},
    cost={"target": ["2.4794*sin(6*pi*x) - 0.4487*sin(12*pi*x) + 0.0384*sin(18*pi*x)", 0], "control_weight": 0.1},
)


def kuramoto_sivashinsky(domain):
    """A chaotic flame front of length 22, to be held at its equilibrium of three cells. It is in mixed form.

    It has eight sensors and four bounded actuators, as in Bucci et al. (2019).
    """
    x, dx = ufl.SpatialCoordinate(domain.mesh)[0], domain.dx(degree=6)

    def slope(field):
        return field.dx(0) / 22

    def dynamics(y, v):
        (u, w), (p, q) = y, v
        return (-w * p + slope(w) * slope(p) - w * q - slope(u) * slope(q)) * dx

    def push(centre):
        distance = 22 / ufl.pi * ufl.sin(ufl.pi * (x - centre))
        return lambda v: ufl.exp(-(distance**2) / 0.32) * v[0] * dx

    return Equation(
        element=("Lagrange", 2, (2,)),
        mass=lambda y, v: y[0] * v[0] * dx,
        dynamics=dynamics,
        convection=lambda a, y, v: -a[0] * slope(y[0]) * v[0] * dx,
        cost=lambda y, v: y[0] * v[0] * dx,
        controls=[push(k / 4) for k in range(4)],
        periodic=[("left", "right")],
    )


FITZHUGH_NAGUMO = on_a_line(
    0.04,
    0.06,
    90,
    {"mean": ["20", "0"], "parameter_mode": ["10*cos((k-1)*pi*x)", "0"], "develop": 0.06},
    sensors={"count": 1, "deviation": 0.3},
    control={"period": 0.06 / 45},
    cost={"control_weight": 1e-7},
)


def fitzhugh_nagumo(domain):
    """A nerve that fires on its own, in millivolts and seconds, with a command every other step."""

    def reaction(y):
        return 1000 * ufl.as_vector([0.25 * y[0] - y[0] ** 3 / 7500 - y[1], 0.15 * y[0] - 0.1 * y[1]])

    return reacting(domain, ufl.as_matrix([[60, 0], [0, 6]]), reaction, [bump(domain, [0.0], 0.3)], PAIR)


PENDULUMS = on_a_line(
    0.04,
    8,
    64,
    {"parameter_mode": ["0", "0.4*cos((k-1)*pi*x)/k"]},
    sensors={"count": 2},
    control={"lower": -4.0, "upper": 4.0, "delay": 0.125},
    cost={"control_weight": 0.05},
)


def pendulums(domain):
    """A chain of upright pendulums, by their rates and angles: the damped sine-Gordon equation, with one torque."""

    def reaction(y):
        return ufl.as_vector([ufl.sin(y[1]) - 0.3 * y[0], y[0]])

    return reacting(domain, ufl.as_matrix([[0.01, 0.3], [0, 0]]), reaction, [bump(domain, [0.3], 0.25)], PAIR)


SCHLOEGL = on_a_line(
    0.025,
    8,
    40,
    {"parameter_mode": "0.5*cos((k-1)*pi*x)/k"},
    sensors={"points": [[0.2], [0.9]]},
    control={"lower": -1.5, "upper": 1.5, "rate": 2.0},
    cost={"control_weight": 0.05},
)


def schloegl(domain):
    """A bistable reaction, to be held between its two states under a rate limit."""
    return reacting(domain, 0.06, lambda y: y - y**3, [bump(domain, [at], 0.2) for at in (0.1, 0.7)])


FUJITA = on_a_line(
    0.025,
    1.5,
    60,
    {"mean": "0.3*sin(pi*x)", "parameter_mode": "0.2*sin(k*pi*x)/k"},
    sensors={"count": 1},
    cost={"control_weight": 0.05},
)


def fujita(domain):
    """A rod that blows up in finite time, and is cooled from one end."""
    ends = [Dirichlet("left"), Dirichlet("right", control_modes=[lambda x: 1 + 0 * x[0]])]
    return reacting(domain, 1.0, lambda y: 11.5 * y + y**2, [], dirichlet=ends)


ALLEN_CAHN = on_a_plate(0.0, sensors={"count": 4})


def allen_cahn(domain):
    """Bistable, with three growing modes."""
    heaters = [bump(domain, centre, 0.22) for centre in ([0.2, 0.2], [0.8, 0.2], [0.5, 0.8])]
    return reacting(domain, 0.08, lambda y: y - y**3, heaters)


RUNAWAY = on_a_plate(0.1, sensors={"count": 2, "wall": "right"})


def runaway(domain):
    """Thermal runaway, seen from the far wall alone."""
    return reacting(domain, 0.15, lambda y: 0.4 * (ufl.exp(y) - 1), [bump(domain, [0.3, at], 0.32) for at in (0, 1)])


FISHER = on_a_plate(0.1, sensors={"count": 3}, control={"gain": 0.7})


def fisher(domain):
    """A population that spreads in a wind, against a weak actuator."""
    heaters = [bump(domain, [0.3, at], 0.32) for at in (0, 1)]
    return reacting(domain, 0.15, lambda y: y * (1 - y) - 0.3 * y.dx(0), heaters)
