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
    small, lacking = model.truncated(48), np.zeros(train.modes - 48)
    mus = [spod.draw_parameters(spod.load_case("step"), "test", index) for index in range(64)]

    def loop(mu: np.ndarray) -> float:
        def law(k: int, z: np.ndarray) -> np.ndarray:
            return train.reduced(np.concatenate([z, lacking]), 0.0, mu)

        return spod.simulate(small.at(mu), small.measure(small.initial_state), law, accuracy=1e-7).cost

    loop(mus[0])
    return lambda: [loop(mu) for mu in mus]


def trials(folder: Path) -> Callable[[], object]:
    """Runs of one horizon from the jets' developed wake, each version at the accuracy of its own trials."""
    petsc = {"solver.petsc": {"pc_type": "lu"}} if folder.name == "mumps" else {}
    full = spod.FullModel(spod.load_case("jet-cylinder", {"mesh.size": 0.1} | petsc))
    start, accuracy = full.initial_state(), 1e-5 if IS_RELEASE else 3e-4

    def trial(phase: float) -> float:
        if not IS_RELEASE:  # which kept its factors from one trial to the next
            full.forget()
        return spod.simulate(full.at(), start, lambda k, _: 0.005 * np.sin([0.2 * k + phase]), accuracy=accuracy).cost

    return lambda: [trial(phase) for phase in range(16)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    work = {function.__name__: function for function in (equation, moved_sensor, reduced_loops, trials)}[sys.argv[1]]
    ready = work(Path(sys.argv[2]))
    started = time.process_time()
    result = ready()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({"seconds": time.process_time() - started, "megabytes": megabytes, "result": result}))
