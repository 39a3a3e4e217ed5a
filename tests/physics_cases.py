"""Tiny cases that use every kind of boundary, actuator, output and cost."""

import sys

import numpy as np
from scipy import linalg

from spod_fenicsx import FullModel, load_case, replay
from spod_fenicsx.stack import MPI

WALL = {"velocity": [0, 0]}


def square(equation="navier-stokes", cells=3, **keys):
    mesh, time = {"file": "builtin:square.geo", "size": 1 / cells}, {"end": 0.5, "steps": 5}
    return {"equation": equation, "viscosity": 0.1, "mesh": mesh, "time": time} | keys


CHANNEL = square(
    viscosity="0.1 * (1 + 0.3*mu1)",
    load=["0", "x*(1 + mu2)"],
    parameters={"count": 2},
    boundary=[
        {"where": "x < 1e-9", "name": "inlet", "velocity": ["y*(2 - y)", 0], "parameter_mode": ["0.1*y/k", 0]},
        {"group": "top", "slip": True},
        {"group": "right", "outflow": True},
        {"where": "y < 1e-9 and x < 0.3", "name": "first"},
        {"where": "y < 1e-9 and x > 0.7", "name": "second"},
        {"where": "y < 1e-9 and 0.3 < x < 0.7", "name": "belt"},
    ],
    actuator=[
        {"force": ["x", "y^2"]},
        {"jets": {"groups": ["first", "second"]}},
        {"rotation": {"group": "belt", "centre": [0.4, -1]}},
    ],
    output=[
        {"name": "drag", "force": {"group": "bottom", "direction": [1, 0]}, "scale": 2},
        {"name": "lift", "force": {"group": "bottom", "direction": [0, 1]}},
        {"name": "moment", "moment": {"group": "bottom"}},
        {"name": "tap", "pressure": [0.4, 0.1]},
        {"name": "probe", "value": {"point": [0.7, 0.45], "component": 1}},
        {"name": "rate", "flux": {"group": "inlet"}},
    ],
    cost={
        "where": "x > 0.4",
        "target": ["y", 0],
        "rate_weight": 0.01,
        "outputs": {"drag": 1, "probe": -3},
        "squares": {"lift": 0.2, "tap": 0.5},
    },
)
LAYER = square(
    "boussinesq",
    diffusivity=0.05,
    buoyancy=[0, 2],
    initial={"mean": ["0", "0", "sin(2*pi*x + 1)*y*(1 - y)"]},
    boundary=[
        {"group": "left", "periodic": "right"},
        {"group": "top", "slip": True, "temperature": 0},
        {"group": "bottom", "temperature": 1, "heaters": ["cos(2*pi*x)", "1 + sin(2*pi*x)"]} | WALL,
    ],
    output=[
        {"name": "heat", "flux": {"group": "bottom"}},
        {"name": "nusselt", "heat_transport": [0, 1], "scale": 20},
        {"name": "tap", "pressure": [0.95, 0.3]},
    ],
    cost={"state": "none", "outputs": {"nusselt": 1, "heat": 2}, "squares": {"tap": 1}},
)


def complete_basis(model):
    """Mass-orthonormal, of all states that meet homogeneous boundary conditions and the constraint."""
    ties, identity = model.boundary.ties, np.eye(model.layout.size)
    constraint = ties.fold(model.assembler.matrix(model.assembler.jacobian_form).toarray())
    constraint = constraint[np.setdiff1d(np.arange(model.dofs, model.layout.size), model.boundary.dofs)]
    rows = np.vstack([constraint, identity[model.boundary.dofs], identity[ties.copies] - identity[ties.originals]])
    basis = linalg.null_space(rows[:, : model.dofs])
    return basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ model.mass @ basis)).T


def shaken(model):
    """mu, and a run under controls that jump."""
    mu = np.array([0.6, -0.4])[: model.case.parameters.count]
    controls = 0.1 * np.random.default_rng(0).standard_normal((model.grid.steps, model.bounds.inputs))
    return mu, replay(model.at(mu), model.initial_state(mu), controls)


def shaken_outputs(comm):
    values = []
    for case in (CHANNEL, LAYER):
        with FullModel(load_case(case), comm) as model:
            mu, run = shaken(model)
            values += [*model.outputs_along(run, mu).ravel(), run.cost]
    return values


if __name__ == "__main__":
    values = shaken_outputs(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        np.save(sys.argv[1], values)
