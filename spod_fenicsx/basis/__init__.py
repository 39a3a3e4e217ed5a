"""The mass-weighted POD of snapshots that are spread over the ranks, and how far to trust it."""

from spod_fenicsx.basis.decomposition import Pod, pod
from spod_fenicsx.basis.projection import projection_error
from spod_fenicsx.basis.risk import Risk, assess_risk

__all__ = ["Pod", "Risk", "assess_risk", "pod", "projection_error"]
