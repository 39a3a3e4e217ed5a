"""Stabilise the zero state of y_t = nu Lap y + y - y^3: mpirun -n 2 python demos/allen_cahn.py [folder]"""

import sys

import ufl

import spod_fenicsx

CASE = {
    "equation": "custom",
    "mesh": {"file": "builtin:square.geo"},
    "time": {"end": 5.0, "steps": 50},
    "parameters": {"count": 9, "scale": 1.0},
    # The modes cos(i pi x) cos(j pi y) / (1 + i + j) for i, j = 0, 1, 2, each times a number in [-1, 1].
    "initial": {"parameter_mode": "cos((k-1)%3*pi*x) * cos((k-1)//3*pi*y) / (1 + (k-1)%3 + (k-1)//3)"},
    "cost": {"control_weight": 0.05},
    "sampling": {"count": 12},
    "basis": {"size": 12},
    "feedback": {"controllers": ["lqr", "sdre", "tt"]},
    "evaluation": {"count": 8, "robustness": False},
}


def allen_cahn(domain):
    """Without control the state settles at +1 or -1. Three Gaussian heaters bring it to 0."""
    dx, x = domain.dx, ufl.SpatialCoordinate(domain.mesh)

    def heater(a, b):
        return lambda v: ufl.exp(-20 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) * v * dx

    return spod_fenicsx.Equation(
        mass=lambda y, v: y * v * dx,
        dynamics=lambda y, v: (-0.08 * ufl.inner(ufl.grad(y), ufl.grad(v)) + (y - y**3) * v) * dx,
        controls=[heater(0.2, 0.2), heater(0.8, 0.2), heater(0.5, 0.8)],
        cost=lambda y, v: y * v * dx,
    )


if __name__ == "__main__":
    folder = sys.argv[1] if len(sys.argv) > 1 else "runs/allen-cahn"
    spod_fenicsx.run(CASE, folder, equation=allen_cahn)  # then open report.html in the folder
