"""Design a rig for a flow, and film it: mpirun -n 2 python demos/flow.py CASE FOLDER [KEY=VALUE ...]

The flow runs on an unseen sample, without control and under the rig. FOLDER gets flow.gif and its end, flow.png.
"""

import argparse
from pathlib import Path

import numpy as np

import spod_fenicsx as spod
from spod_fenicsx.loop.feedback import Feedback
from spod_fenicsx.stack import MPI

# The cylinder still sheds on this mesh.
COARSE = ["mesh.size=0.1", "time.end=2.5", "time.steps=100", "initial.develop=3", "sensors.count=3"]
COARSE += ["basis.size=40", "feedback.tt.samples=24", "feedback.controllers=receding,tt", "evaluation.verdict=false"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("case")
parser.add_argument("folder", type=Path)
parser.add_argument("overrides", nargs="*")
parser.add_argument("--horizons", type=float, default=1.5)
parser.add_argument("--coarse", action="store_true", help="a small study of the cylinder, with three sensors")
parser.add_argument("--limit", type=float, help="the end of the colour scale")
arguments = parser.parse_args()

overrides = [*COARSE * arguments.coarse, *arguments.overrides]
with spod.Study(arguments.case, arguments.folder, overrides=overrides) as study:
    rig, full = study.fit()["rig"], study.full_model
    if MPI.COMM_WORLD.rank == 0:
        mu, steps = spod.draw_parameters(full.case, "test", 0), round(arguments.horizons * full.grid.steps)
        laws = {"no control": None, f"feedback from {len(rig.info['sensors'])} sensors": Feedback(full, rig, mu)}
        runs = {
            name: spod.simulate(full.at(mu), full.initial_state(mu), law, steps=steps, accuracy=1e-6)
            for name, law in laws.items()
        }
        for name, run in runs.items():
            late = np.column_stack([run.running_cost, full.outputs_along(run, mu)])[-steps // 5 :].mean(axis=0)
            figures = (f"{label} {value:.4g}" for label, value in zip(["cost", *full.output_names], late, strict=True))
            print(f"Late means with {name}: {', '.join(figures)}")
        limits = arguments.limit and (-arguments.limit, arguments.limit)
        ends = {name: run.states[-1] for name, run in runs.items()}
        spod.plot(ends, full, limits=limits).savefig(arguments.folder / "flow.png", dpi=90)
        spod.animate(runs, full, limits=limits, frames=75, dpi=70).save(arguments.folder / "flow.gif")
        print(f"The film is {arguments.folder / 'flow.gif'}")
