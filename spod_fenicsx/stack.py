"""Start MPI and load the finite-element wheel, in the one order that works. Import before either."""

import importlib
import importlib.util
import os

from spod_fenicsx.errors import InputError

_SCHEDULERS = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "JOB_ID")


class MissingStackError(InputError, ImportError):
    """pip has installed the package on a system for which there is no DOLFINx wheel."""


if importlib.util.find_spec("dolfinx_solver") is not None:
    # The wheel's MPI probes network devices that workstations and containers lack; clusters need them.
    if not any(name in os.environ for name in _SCHEDULERS):
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")
    # h5py brings its own HDF5, which clashes with the wheel's unless it is loaded first.
    if importlib.util.find_spec("h5py") is not None:
        importlib.import_module("h5py")
    importlib.import_module("dolfinx_solver")
elif missing := [name for name in ("mpi4py", "petsc4py") if importlib.util.find_spec(name) is None]:
    raise MissingStackError(
        f"The solver stack is not installed ({missing[0]} is missing). pip has it only for Linux on x86-64 with "
        "glibc 2.34 or newer. Elsewhere use conda, in the project's folder: "
        "conda env create -f environment.yml && conda activate spod && pip install --no-deps ."
    )

from mpi4py import MPI

__all__ = ["MPI"]
