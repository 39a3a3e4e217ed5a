#!/usr/bin/env bash
# The demos, on RANKS ranks (2 by default), into runs/ under the working directory.
set -euo pipefail
demos=$(dirname "$0")/../demos
ranks=${RANKS:-2}
mpirun -n "$ranks" spod run burgers -o runs/burgers
python "$demos/numpy_only.py" runs/burgers/model.npz
mpirun -n "$ranks" python "$demos/step.py" --coarse runs/step-coarse
mpirun -n "$ranks" python "$demos/allen_cahn.py" runs/allen-cahn
