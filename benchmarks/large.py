"""One cold optimum on a mesh that all ranks share, and its figures as JSON: large.py FILE CASE [KEY=VALUE ...]"""

import json
import sys
from pathlib import Path

import numpy as np

import spod_fenicsx as spod
from spod_fenicsx.fem.model import PartitionedModel
from spod_fenicsx.stack import MPI

path, name, *overrides = sys.argv[1:]
with PartitionedModel(spod.load_case(name, overrides), MPI.COMM_WORLD) as full:
    mu = np.full(full.case.parameters.count, 0.3)
    optimum = spod.optimize(full.at(mu), full.initial_state(mu), tolerance=full.case.solver.tolerance)
    krylov = getattr(full.newton, "krylov", None)
    figures = {"unknowns": full.whole.layout.size, "cost": optimum.cost, "iterations": optimum.iterations}
    if full.comm.rank == 0:
        Path(path).write_text(json.dumps(figures | {"gmres": krylov.iterations if krylov else 0}))
