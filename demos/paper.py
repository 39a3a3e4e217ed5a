"""Rerun the tables and figures of the paper's sections 5 and 6: mpirun -n 2 python demos/paper.py [NAME...]

Finished experiments and all full-order optima stay in the folder, so the same command resumes.
"""

import argparse
import logging
import sys
from pathlib import Path

from reproduction import burgers, causes, step
from reproduction.lab import COMM, Lab
from reproduction.page import write_page

import spod_fenicsx as spod

EXPERIMENTS = burgers.EXPERIMENTS | step.EXPERIMENTS | causes.EXPERIMENTS

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(EXPERIMENTS)}")
parser.add_argument("--quick", action="store_true", help="tiny meshes and few samples: checks the code, not the paper")
parser.add_argument("-o", "--output", type=Path, help="the folder (default: runs/paper, or runs/paper-quick)")
parser.add_argument("--page", type=Path, help="the folder for paper.md and its pictures (default: the same)")
arguments = parser.parse_args()
logging.basicConfig(format="%(message)s")
logging.getLogger("spod_fenicsx").setLevel(logging.INFO)
lab = Lab(arguments.output or Path("runs/paper-quick" if arguments.quick else "runs/paper"), arguments.quick)
try:
    if unknown := [name for name in arguments.names if name not in EXPERIMENTS]:
        raise spod.InputError(f"There is no experiment {unknown[0]}. Choose from {', '.join(EXPERIMENTS)}.")
    for name in arguments.names or EXPERIMENTS:
        lab.run(name, EXPERIMENTS[name])
except spod.SpodError as error:
    if COMM.rank == 0:
        print(error, file=sys.stderr)
    sys.exit(2 if isinstance(error, spod.InputError) else 1)
if COMM.rank == 0:
    print(write_page(lab, list(EXPERIMENTS), arguments.page or lab.folder))
