"""The stages of a study, its run folder, and their scheduling over MPI ranks."""

from spod_fenicsx.study.study import Study, run

__all__ = ["Study", "run"]
