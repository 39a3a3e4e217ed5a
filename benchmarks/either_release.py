"""Work that this version and the last release can both do. It prints its CPU seconds: either_release.py WORK FOLDER"""

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import spod_fenicsx as spod

sys.path.append(str(Path(__file__).parents[1] / "suite"))
IS_RELEASE = find_spec("spod_fenicsx.loop") is None
if not IS_RELEASE:
    from spod_fenicsx.loop.closed_loop import ClosedLoop
    from spod_fenicsx.loop.plant import TRIAL_ACCURACY, Plant
    from spod_fenicsx.loop.stepping import SideBySide, Stepping
    from spod_fenicsx.synthesis.problem import ReducedStart, serial
    from spod_fenicsx.synthesis.train.loops import closed_loops


def equation(folder: Path, sensor: float = 0.9) -> Callable[[], object]:
    """The suite's bistable reaction, with all default laws and without a verdict."""
    import equations

    settings = {"sensors.points": [[0.2], [sensor]]} | ({} if IS_RELEASE else {"evaluation.verdict": False})

    def fit() -> None:
        with spod.Study(equations.SCHLOEGL, folder, overrides=settings, equation=equations.schloegl) as study:
            study.fit()

    return fit


def moved_sensor(folder: Path) -> Callable[[], object]:
    return equation(folder, 0.8)


def reduced_loops(folder: Path) -> Callable[[], object]:
    """The first 48 modes of the step's model in `folder`, under its train."""
    model, train = spod.load_model(folder / "model.npz"), spod.load_controller(folder / "controllers/tt.npz")
    small, kept = model.truncated(48), 1 + model.parameters + 48
    law = train.train.substituted(np.eye(1 + model.parameters + train.modes, kept))
    train = type(train)(small.measurement, train.bounds, law, train.horizon)
    mus = [spod.draw_parameters(spod.load_case("step"), "test", index) for index in range(64)]
    start = small.measure(small.initial_state)

    def loops() -> list[float]:
        if IS_RELEASE:
            laws = [lambda k, z, mu=mu: train.reduced(z, 0.0, mu) for mu in mus]
            return [
                spod.simulate(small.at(mu), start, law, accuracy=1e-7).cost for mu, law in zip(mus, laws, strict=True)
            ]
        runs = closed_loops(small, train, [ReducedStart(start, mu) for mu in mus], serial)
        return [run.cost if run else np.inf for run in runs]

    loops()
    return loops


def trials(folder: Path) -> Callable[[], object]:
    """Runs of one horizon from the jets' developed wake, each version at the accuracy of its own trials."""
    petsc = {"solver.petsc": {"pc_type": "lu"}} if folder.name == "mumps" else {}
    full = spod.FullModel(spod.load_case("jet-cylinder", {"mesh.size": 0.1} | petsc))
    start, times = full.initial_state(), 0.2 * np.arange(full.grid.steps)[:, None]
    controls = [0.005 * np.sin(times + phase) for phase in range(16)]

    def side_by_side(u: np.ndarray) -> "Stepping[float]":
        loop = ClosedLoop(Plant(full, start, np.zeros(full.case.parameters.count), TRIAL_ACCURACY), None)
        yield from loop.running(len(u), u)
        return loop.trajectory.cost

    def run(count: int = len(controls)) -> list[float]:
        if IS_RELEASE:
            return [
                spod.simulate(full.at(), start, lambda k, _, u=u: u[k], accuracy=1e-5).cost for u in controls[:count]
            ]
        plant = SideBySide(full, np.zeros(1))
        driver = plant.one_by_one if folder.name == "alone" else plant
        return [cost for _, cost in sorted(driver(enumerate(map(side_by_side, controls[:count]))))]

    run(1)
    return run


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    work = {function.__name__: function for function in (equation, moved_sensor, reduced_loops, trials)}[sys.argv[1]]
    ready = work(Path(sys.argv[2]))
    started = time.process_time()
    result = ready()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({"seconds": time.process_time() - started, "megabytes": megabytes, "result": result}))
