"""Section 6: the backward-facing step."""

from collections.abc import Callable
from typing import Any

import numpy as np

import spod_fenicsx as spod
from reproduction.lab import Lab, Result, basis_settings, closed_loop, leading, shared

MU_STAR = np.array([0.0984, -0.3838, -0.1259, 0.0398, -0.4314, 0.1589, 0.2323, 0.0947])
_COARSE = {
    "mesh.file": "builtin:step.geo",
    "mesh.size": 0.25,
    "viscosity": 0.005,
    "time.steps": 40,
    "solver.tolerance": 1e-5,
}


def _bases(lab: Lab) -> dict[str, spod.ReducedModel]:
    return {source: lab.model("step", source, lab.sized(15, 3), 70) for source in ("statistical", "controlled")}


def singular_values(lab: Lab) -> Result:
    models = {count: lab.model("step", "statistical", count, 70) for count in lab.sized((15, 10, 5, 1), (3, 1))}
    values = {count: models[count].singular_values.tolist() for count in sorted(models)}
    return {"values": values, "risk": models[max(models)].provenance["risk"]}


def errors_by_size(lab: Lab) -> Result:
    sizes, models = lab.sized((10, 20, 40, 70), (2, 4)), _bases(lab)
    tests = {"mean": {"evaluation.spread": 0, "evaluation.count": 1}, "c1": {}, "c2": {"evaluation.spread": 2}}
    return {"sizes": sizes} | {name: lab.errors("step", settings, models, sizes) for name, settings in tests.items()}


def greedy(lab: Lab) -> Result:
    """Unseen projection errors by seed: the built-in step with one, and a coarse step with several."""
    few, many = lab.sized((8, 15), (2, 3))
    plans = {"greedy": ("greedy", few), "random-few": ("random", few), "random-many": ("random", many)}

    def errors(folder: str, settings: Result, seed: int) -> Result:
        found = {}
        for name, (method, count) in plans.items():
            sampling = {"sampling.method": method, "sampling.seed": seed, "sampling.candidates": lab.sized(40, 4)}
            with lab.study("step", settings | sampling | basis_settings("statistical", count, 70), folder) as study:
                model = study.reduce()
            with lab.study("step", settings, folder) as study:
                found[name] = float(np.mean(study.reduction_errors(model)["projection"]))
        return found

    coarse = {f"coarse, seed {seed}": errors("step-coarse", _COARSE, seed) for seed in range(lab.sized(3, 0))}
    return {"errors": coarse | {"built-in, seed 0": errors("step", {}, 0)}}


def _train(lab: Lab, study: spod.Study, model: spod.ReducedModel) -> spod.Controller | None:
    """A tensor train of receding-horizon control for all inflows, or None if the fit fails."""
    mu = [spod.draw_parameters(study.case, "design", index) for index in range(lab.sized(60, 12))]
    states = [study.full_model.initial_state(row) for row in mu]
    try:
        return spod.fit_tensor_train(_teacher(study, model), model, states, mu=mu, samples=len(mu))
    except spod.NumericalError:
        return None


def _teacher(study: spod.Study, model: spod.ReducedModel) -> spod.Controller:
    return spod.design_controller(model, "mpc", study.full_model.initial_state())


def feedback(lab: Lab) -> Result:
    """E_TT at mu*, and the flows there."""
    sizes, models = lab.sized((5, 10, 20), (3,)), _bases(lab)
    with lab.study("step", {"basis.source": "controlled"}) as study:
        mean_controls = np.load(study.snapshots()[0])["controls"]
    with lab.study("step") as study:
        full, y0 = study.full_model, study.full_model.initial_state(MU_STAR)
        small = {(source, size): leading(models[source], size) for size in sizes for source in models}
        trains = dict(zip(small, shared(lambda task: _train(lab, study, small[task]), list(small)), strict=True))

        def error(source: str, size: int) -> float:
            if (train := trains[source, size]) is None:
                return np.inf
            return study.tt_errors(train, _teacher(study, small[source, size]), mu=[MU_STAR])[0]

        errors = {source: [error(source, size) for size in sizes] for source in models}
        model = leading(models["statistical"], sizes[-1])

        def under(name: str) -> Any:
            try:
                return closed_loop(full, spod.design_controller(model, name, y0, mu=MU_STAR), y0, MU_STAR)
            except spod.NumericalError:
                return None

        def under_train(source: str) -> Any:
            train = trains[source, sizes[-1]]
            return train and closed_loop(full, train, y0, MU_STAR)

        flows = {
            "optimal": lambda: spod.optimize(full.at(MU_STAR), y0, tolerance=study.case.solver.tolerance).trajectory,
            "none": lambda: spod.simulate(full.at(MU_STAR), y0),
            "replay": lambda: spod.replay(full.at(MU_STAR), y0, mean_controls),
            "lqr": lambda: under("lqr"),
            "sdre": lambda: under("sdre"),
            "tt-controlled": lambda: under_train("controlled"),
            "tt-statistical": lambda: under_train("statistical"),
        }
        paper_cost = _paper_cost(full)

        def summary(name: str) -> Result:
            if (run := flows[name]()) is None:
                return {"cost": np.inf, "paper_cost": np.inf, "velocity": []}
            return {"cost": run.cost, "paper_cost": paper_cost(run), "velocity": run.states[-1].round(4).tolist()}

        return {
            "sizes": sizes,
            "errors": errors,
            "flows": dict(zip(flows, shared(summary, list(flows)), strict=True)),
            "nodes": full.coordinates[::2].tolist(),
        }


def _paper_cost(full: spod.FullModel) -> Callable[[Any], float]:
    """J with the paper's vorticity: the sum of (curl y, q_i)^2 over the pressure basis, which scales with cell area."""
    import ufl
    from dolfinx import fem
    from scipy.spatial import KDTree

    mesh = full.domain.mesh
    component, pressure = fem.functionspace(mesh, ("Lagrange", 2)), fem.functionspace(mesh, ("Lagrange", 1))
    forms = (fem.form(ufl.TrialFunction(component).dx(i) * ufl.TestFunction(pressure) * ufl.dx) for i in (0, 1))
    by_x, by_y = (fem.assemble_matrix(form).to_scipy() for form in forms)
    nodes = KDTree(full.coordinates[::2]).query(component.tabulate_dof_coordinates()[:, :2])[1]

    def cost(run: Any) -> float:
        vorticity = np.sum((by_x @ run.states[1:, 2 * nodes + 1].T - by_y @ run.states[1:, 2 * nodes].T) ** 2)
        return float(full.grid.dt * (vorticity + full.case.cost.control_weight * np.sum(run.controls**2)))

    return cost


EXPERIMENTS = {
    "step-spectrum": singular_values,
    "step-sizes": errors_by_size,
    "step-feedback": feedback,
    "step-greedy": greedy,
}
