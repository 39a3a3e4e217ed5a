from pathlib import Path

import pytest
from processes import python


# With more ranks than cores every collective call waits for the scheduler, so long solves are slow.
@pytest.mark.parametrize(
    ("ranks", "checks"),
    [
        (1, "all"),
        (2, "small"),
        (3, "small"),
        *(pytest.param(n, "all", marks=pytest.mark.slow) for n in (2, 3)),
    ],
)
def test_agrees_with_dense_lapack(ranks, checks):
    # `-m mpi4py` ends all ranks when a check fails on one.
    python("-m", "mpi4py", Path(__file__).with_name("basis_checks.py"), checks, ranks=ranks, timeout=300)
