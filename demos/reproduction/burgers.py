"""Section 5: Burgers' equation, stable and unstable."""

import shutil
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import spod_fenicsx as spod
from reproduction.lab import COMM, Lab, Result, Settings, basis_settings, closed_loop, shared

STABLE, UNSTABLE = "burgers", "burgers-unstable"
COS = "0.5*cos(pi*x)*cos(pi*y)"


def _from_state(mean: str) -> Settings:
    return {"initial.mean": mean, "evaluation.spread": 0, "evaluation.count": 1}


def _bases(lab: Lab, case: str, samples: int, modes: int) -> dict[str, spod.ReducedModel]:
    sources = ("statistical", "controlled", "uncontrolled")
    return {source: lab.model(case, source, lab.sized(samples, 3), modes) for source in sources}


def singular_values(lab: Lab, case: str) -> Result:
    models = {count: lab.model(case, "statistical", count, 30) for count in lab.sized((1, 20, 40), (1, 2, 3))}
    values = {count: model.singular_values.tolist() for count, model in models.items()}
    return {"values": values, "risk": models[max(models)].provenance["risk"]}


def errors_by_size(lab: Lab, case: str) -> Result:
    sizes, models = lab.sized((2, 4, 6, 10, 15, 20), (2, 4)), _bases(lab, case, 40, 20)
    result = {"sizes": sizes, "errors": lab.errors(case, {}, models, sizes)}
    return result | ({"tracked": lab.errors(case, {}, models, sizes, tracked=True)} if case == UNSTABLE else {})


def other_distributions(lab: Lab, case: str) -> Result:
    size = 6 if case == STABLE else 20
    models = _bases(lab, case, 20, size)
    rougher = spod.load_case(case).initial.parameter_mode[0].replace("^-4", "^-3")
    tests = {"sigma": {"evaluation.spread": 2}, "gamma": {"initial.parameter_mode": rougher}}
    return {name: lab.errors(case, settings, models, [size]) for name, settings in tests.items()}


def foreign_states(lab: Lab) -> Result:
    models = _bases(lab, STABLE, 20, 30)
    del models["uncontrolled"]
    states = ("0.1", "0.2", "cos(pi*x)*cos(pi*y)")
    return {"errors": {mean: lab.errors(STABLE, _from_state(mean), models, [30]) for mean in states}}


def offline_time(lab: Lab) -> Result:
    """Seconds of one core for each sample, in folders that hold no earlier work."""
    seconds = {}
    # The first run only compiles the kernels.
    for name, warm in (("warm", True), ("plain", False), ("warm", True)):
        if COMM.rank == 0:
            shutil.rmtree(lab.folder / f"timing-{name}", ignore_errors=True)
        settings = {"sampling.warm_start": warm, "sampling.count": lab.sized(20, 2)}
        with lab.study(STABLE, settings, folder=f"timing-{name}") as study:
            seconds[name] = [float(np.load(path)["seconds"]) for path in study.snapshots()]
    return seconds


def tt_errors(lab: Lab) -> Result:
    """Tensor trains of the SDRE on two bases, the running costs from the cos state, and the time for one control."""
    errors = {}
    for source in ("controlled", "statistical"):
        settings = basis_settings(source, lab.sized(20, 3), lab.sized(20, 4))
        with lab.study(STABLE, settings | {"feedback.controllers": ["lqr", "sdre", "tt"]}) as study:
            model, laws = study.reduce(), study.fit()
        errors[source] = {}
        for mean in ("0.05", "0.1", COS):
            with lab.study(STABLE, _from_state(mean)) as study:
                errors[source][mean] = study.tt_errors(laws["tt"], laws["sdre"])[0] if "tt" in laws else np.inf
    with lab.study(STABLE, _from_state(COS)) as study:
        full, y0 = study.full_model, study.full_model.initial_state()
        runs = {name: closed_loop(full, laws[name], y0) for name in ("lqr", "sdre", "tt") if name in laws}
        z = model.measure(y0)
        calls = {
            "full": lambda: (full.forget(), spod.optimize(full.at(), y0)),
            "reduced": lambda: spod.optimize(model.at(), z),
        } | {name: partial(laws[name].reduced, z) for name in ("sdre", "tt") if name in laws}
        times = {name: _median_seconds(call, lab.sized(2.0, 0.0)) for name, call in calls.items()}
    return {"errors": errors, "times": times, "runs": _curves(runs)}


def unstable_costs(lab: Lab) -> Result:
    """The tensor train learns the reduced optimum: the paper's recipe for it diverges here."""
    settings = lab.sized({}, {"sampling.count": 3, "basis.size": 4, "feedback.enrich": 0, "feedback.reach": 1})
    with lab.study(UNSTABLE, settings, folder="unstable-controllers") as study:
        laws, full = study.fit(), study.full_model
        states = {
            "constant": full.initial_state(),
            "random": full.initial_state(spod.draw_parameters(study.case, "test", 0)),
            "cos": 0.5 * np.prod(np.cos(np.pi * full.coordinates), axis=1),
        }
        names = [name for name in ("lqr", "sdre", "tt", "best") if name in laws]

        def runs_from(y0: Any) -> Result:
            runs = {name: closed_loop(full, laws[name], y0) for name in names}
            return _curves(runs | {"optimal": spod.optimize(full.at(), y0).trajectory})

        return {"runs": dict(zip(states, shared(runs_from, list(states.values())), strict=True))}


def _curves(runs: dict[str, Any]) -> Result:
    return {
        name: {"cost": run.cost, "running": run.running_cost.tolist(), "final": float(np.abs(run.states[-1]).max())}
        if run
        else {"cost": np.inf, "running": [], "final": np.inf}
        for name, run in runs.items()
    }


def _median_seconds(call: Callable[[], object], budget: float) -> float:
    call()
    seconds: list[float] = []
    while not seconds or (sum(seconds) < budget and len(seconds) < 5000):
        started = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds))


EXPERIMENTS = {
    "stable-spectrum": partial(singular_values, case=STABLE),
    "stable-sizes": partial(errors_by_size, case=STABLE),
    "stable-distributions": partial(other_distributions, case=STABLE),
    "stable-foreign": foreign_states,
    "stable-offline": offline_time,
    "stable-tt": tt_errors,
    "unstable-spectrum": partial(singular_values, case=UNSTABLE),
    "unstable-sizes": partial(errors_by_size, case=UNSTABLE),
    "unstable-distributions": partial(other_distributions, case=UNSTABLE),
    "unstable-costs": unstable_costs,
}
