"""Start MPI and load the finite-element wheel, in the one order that works. Import before either."""

import importlib
import importlib.util
import os

_SCHEDULERS = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "JOB_ID")

if importlib.util.find_spec("dolfinx_solver") is not None:
    # The wheel's MPI probes network devices that workstations and containers lack; clusters need them.
    if not any(name in os.environ for name in _SCHEDULERS):
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")
    # h5py brings its own HDF5, which clashes with the wheel's unless it is loaded first.
    if importlib.util.find_spec("h5py") is not None:
        importlib.import_module("h5py")
    importlib.import_module("dolfinx_solver")

from mpi4py import MPI

__all__ = ["MPI"]
