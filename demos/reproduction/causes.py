"""Why E_J on the step is larger than the paper's: one change at a time, on the same samples."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import spod_fenicsx as spod
from reproduction.lab import COMM, Lab, Result, Settings, shared
from reproduction.vorticity import printed_vorticity
from spod_fenicsx.fem.reduction.projection import admissible_basis
from spod_fenicsx.optimal.sweeps import adjoint_sweep
from spod_fenicsx.study.workspace.progress import progress

type Run = tuple[Any, spod.Trajectory]  # mu, and its optimum

_VARIANTS: dict[str, Settings] = {
    "built-in": {},
    "measure": {},
    "mesh": {"mesh.file": "builtin:step.geo", "mesh.size": 0.15},
    "viscosity": {"viscosity": 0.01},
    "horizon": {"time.end": 5, "time.steps": 20},
}


def causes(lab: Lab) -> Result:
    """[row]: the relative projection error and E_J / J of each test sample."""
    with lab.study("step", {"sampling.count": lab.sized(15, 2)}) as study:
        known = [np.load(path)["controls"] for path in study.snapshots()]
    found = shared(partial(_variant, lab, known), list(_VARIANTS))
    return {"rows": {name: row for rows in found for name, row in rows.items()}}


def _variant(lab: Lab, known: list[Any], name: str) -> Result:
    """`known` are the optimal controls of the built-in case's training samples."""
    with spod.FullModel(lab.case("step", lab.sized(_VARIANTS[name], {}))) as full:
        if name == "measure":
            full.state_cost = printed_vorticity(full)
        training = _optima(full, name, "train", known if name == "built-in" else [None] * len(known))
        tests = _optima(full, name, "test", [None] * lab.sized(4, 1))
        states = np.hstack([_states(full, run) for run in training])
        model = _model(full, states, 70)
        rows = {name: [_errors(full, model, run) for run in tests]}
        if name != "built-in":
            return rows
        both = np.hstack([states, *(_adjoints(full, run) for run in training)])
        models: dict[str, Callable[[Run], spod.ReducedModel]] = {
            "own states": lambda run: _model(full, _states(full, run), 160),
            "own adjoints": lambda run: _model(full, np.hstack([_states(full, run), _adjoints(full, run)]), 160),
        }
        for label, columns, size in (("more modes", states, 140), ("adjoints", both, 140)):
            larger = _model(full, columns, size)
            rows[label] = [_errors(full, larger, run) for run in tests]
        rows["start"] = [_errors(full, model, run, from_optimum=True) for run in tests]
        return rows | {
            label: [_errors(full, make(run), run, from_optimum=True) for run in tests] for label, make in models.items()
        }


def _optima(full: spod.FullModel, variant: str, stream: str, known: list[Any]) -> list[Run]:
    runs: list[Run] = []
    with progress(f"Optima of the variant {variant}, {stream}", len(known), lambda: len(runs), alone=COMM.size == 1):
        for index, controls in enumerate(known):
            mu = spod.draw_parameters(full.case, stream, index)
            system, y0 = full.at(mu), full.initial_state(mu)
            if controls is None:
                run = spod.optimize(system, y0, tolerance=full.case.solver.tolerance).trajectory
            else:
                run = spod.replay(system, y0, controls)
            full.running_pod.add(run, mu)
            runs.append((mu, run))
    return runs


def _states(full: spod.FullModel, run: Run) -> Any:
    return full.homogeneous(run[1].states, run[1].controls, run[0])


def _adjoints(full: spod.FullModel, run: Run) -> Any:
    """Scaled to weigh as much as the states."""
    columns = adjoint_sweep(full.at(run[0]), run[1]).multipliers.T
    return columns * np.linalg.norm(full.norms(_states(full, run))) / np.linalg.norm(full.norms(columns))


def _model(full: spod.FullModel, snapshots: Any, size: int) -> spod.ReducedModel:
    modes = spod.pod(snapshots, full.mass, full.comm, size=size, tolerance=1e-6).modes
    return spod.project(full, admissible_basis(full, modes))


def _errors(full: spod.FullModel, model: spod.ReducedModel, run: Run, from_optimum: bool = False) -> Result:
    (mu, best), states = run, _states(full, run)
    missed = full.norms(states - model.basis @ (model.projector @ states))
    system, z = model.at(mu), model.measure(best.states[0], mu)
    try:
        start = spod.replay(system, z, best.controls) if from_optimum else None
        controls = spod.optimize(system, z, start=start, tolerance=1e-8).trajectory.controls
        error = abs(spod.replay(full.at(mu), best.states[0], controls).cost / best.cost - 1)
    except spod.NumericalError:
        error = np.inf
    return {"projection": float(np.linalg.norm(missed) / np.linalg.norm(full.norms(states))), "E_J": error}


EXPERIMENTS = {"step-causes": causes}
