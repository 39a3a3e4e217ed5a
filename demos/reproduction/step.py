"""Section 6: the backward-facing step."""

from typing import Any

import numpy as np

import spod_fenicsx as spod
from reproduction.lab import Lab, Result, Settings, basis_settings, closed_loop, leading, shared
from reproduction.vorticity import printed_vorticity

MU_STAR = np.array([0.0984, -0.3838, -0.1259, 0.0398, -0.4314, 0.1589, 0.2323, 0.0947])
_FITS: dict[str, Settings] = {"cross": {"nodes": 6, "tolerance": 1e-3, "samples": 4}, "regression": {"samples": 24}}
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


def feedback(lab: Lab) -> Result:
    """The flows at mu*: under the SDRE as printed and about a steady state, and under the trains of each."""
    sizes, models = lab.sized((5, 10, 20), (3,)), _bases(lab)
    with lab.study("step", {"basis.source": "controlled"}) as study:
        mean_controls = np.load(study.snapshots()[0])["controls"]
    with lab.study("step") as study:
        full, y0 = study.full_model, study.full_model.initial_state(MU_STAR)
        vorticity = printed_vorticity(full)

        def summary(run: Any) -> Result:
            if run is None:
                return {"cost": np.inf, "paper_cost": np.inf, "velocity": []}
            states, effort = run.states[1:].T, full.case.cost.control_weight * np.sum(run.controls**2)
            printed = float(full.grid.dt * (np.sum(states * (vorticity @ states)) + effort))
            return {"cost": run.cost, "paper_cost": printed, "velocity": run.states[-1].round(4).tolist()}

        def regulated(task: tuple[str, str, int]) -> Result:
            """The law's closed loop, and those of its trains or why there is none."""
            name, model = task[0], leading(models[task[1]], task[2])
            law = spod.design_controller(model, name, y0, mu=MU_STAR)
            found = {"law": summary(closed_loop(full, law, y0, MU_STAR))}
            for method, settings in _FITS.items() if name != "lqr" else ():
                try:
                    train = spod.fit_tensor_train(law, model, y0, mu=MU_STAR, method=method, **settings)
                except spod.NumericalError as error:
                    found[method] = summary(None) | {"failure": str(error).split(". ")[0]}
                else:
                    found[method] = summary(closed_loop(full, train, y0, MU_STAR)) | {"rank": train.info["rank"]}
            return found

        tasks = [(name, source, size) for size in sizes for source in models for name in ("sdre", "sdre-reference")]
        tasks.append(("lqr", "statistical", sizes[-1]))
        flows = {
            "optimal": lambda: spod.optimize(full.at(MU_STAR), y0, tolerance=study.case.solver.tolerance).trajectory,
            "none": lambda: spod.simulate(full.at(MU_STAR), y0),
            "replay": lambda: spod.replay(full.at(MU_STAR), y0, mean_controls),
        }
        return {
            "sizes": sizes,
            "laws": {" ".join(map(str, task)): row for task, row in zip(tasks, shared(regulated, tasks), strict=True)},
            "flows": dict(zip(flows, shared(lambda name: summary(flows[name]()), list(flows)), strict=True)),
            "nodes": full.coordinates[::2].tolist(),
        }


EXPERIMENTS = {
    "step-spectrum": singular_values,
    "step-sizes": errors_by_size,
    "step-feedback": feedback,
    "step-greedy": greedy,
}
