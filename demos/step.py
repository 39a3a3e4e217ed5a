"""The backward-facing step: mpirun -n 2 python demos/step.py [--coarse] [FOLDER]

The paper's size by default; --coarse takes about a minute.
"""

import argparse
import logging

import spod_fenicsx as spod

COARSE = {
    "mesh.file": "builtin:step.geo",
    "mesh.size": 0.25,
    "viscosity": 0.005,
    "time.steps": 40,
    "sampling.count": 7,
    "basis.size": 30,
    "feedback.controllers": ["lqr-reference", "tracking", "tt"],
    "feedback.tt.samples": 36,
    "evaluation.count": 4,
    "evaluation.verdict": False,
    "solver.tolerance": 1e-5,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?")
parser.add_argument("--coarse", action="store_true")
arguments = parser.parse_args()
logging.basicConfig(format="%(message)s")
logging.getLogger("spod_fenicsx").setLevel(logging.INFO)
folder = arguments.folder or ("runs/step-coarse" if arguments.coarse else "runs/step")
spod.run("step", folder, overrides=COARSE if arguments.coarse else {})
