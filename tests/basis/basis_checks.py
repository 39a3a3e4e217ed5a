"""Checks against dense LAPACK that hold on any number of ranks. Run by test_pod.py, also under mpirun."""

import sys

import numpy as np
import pytest
from scipy import linalg, sparse

from spod_fenicsx.basis import pod, projection_error
from spod_fenicsx.errors import InputError
from spod_fenicsx.stack import MPI

WORLD = MPI.COMM_WORLD


def mass_matrix(dofs):
    """Linear elements on a graded line."""
    widths = np.geomspace(1, 100, dofs + 1) / dofs
    return sparse.diags([widths[1:-1] / 6, (widths[:-1] + widths[1:]) / 3, widths[1:-1] / 6], [-1, 0, 1])


def with_spectrum(dofs, count, values):
    generator = np.random.default_rng(0)
    left, right = (np.linalg.qr(generator.standard_normal((rows, len(values))))[0] for rows in (dofs, count))
    mass = mass_matrix(dofs)
    factor = linalg.cholesky(mass.toarray())
    return linalg.solve_triangular(factor, (left * values) @ right.T), mass, factor


def share(snapshots):
    """Uneven, and the first of three ranks gets nothing."""
    cuts = {1: [], 2: [0.3], 3: [0, 0.6]}[WORLD.size]
    return np.split(snapshots, [int(cut * snapshots.shape[1]) for cut in cuts], axis=1)[WORLD.rank]


def matches_lapack(cases):
    for dofs, count, values, size in cases:
        snapshots, mass, factor = with_spectrum(dofs, count, values)
        left, truth, _ = linalg.svd(factor @ snapshots, full_matrices=False)
        basis = pod(share(snapshots), mass, WORLD, size=size)
        shown = min(len(values), max(2 * size, size + 20))
        np.testing.assert_allclose(basis.singular_values, truth[:shown], rtol=1e-8, atol=1e-15 * truth[0])
        np.testing.assert_allclose(basis.modes.T @ (mass @ basis.modes), np.eye(size), rtol=0, atol=1e-12)
        expected = linalg.solve_triangular(factor, left[:, :size])
        for mode in expected.T:
            mode *= np.sign(mode[abs(mode) > 0.618 * abs(mode).max()][0])
        distances = np.linalg.norm(factor @ (basis.modes - expected), axis=0)
        assert np.all(distances < 1e-8 + 1e-13 * truth[0] / truth[:size])
        lost = np.array([np.sum(truth[kept:] ** 2) for kept in range(size + 1)])
        assert basis.total_energy == pytest.approx(lost[0], rel=1e-12, abs=0)
        assert basis.discarded_share == pytest.approx(lost[-1] / lost[0], rel=1e-8, abs=1e-27)
        errors = projection_error(share(snapshots), basis.modes, mass, WORLD)
        np.testing.assert_allclose(errors, np.sqrt(lost / lost[0]), rtol=1e-8, atol=3e-14)
        assert all(np.array_equal(modes, basis.modes) for modes in WORLD.allgather(basis.modes))


def truncates_by_discarded_energy():
    values = np.geomspace(1, 1e-11, 110)
    snapshots, mass, _ = with_spectrum(200, 150, values)
    for tolerance in (0.9, 1e-2, 1e-10):
        fewest = next(n for n in range(110) if np.sum(values[n:] ** 2) < tolerance**2 * np.sum(values**2))
        assert pod(share(snapshots), mass, WORLD, tolerance=tolerance).modes.shape[1] == fewest
    assert pod(share(snapshots), mass, WORLD, tolerance=1e-8, size=40).modes.shape[1] == 40
    assert pod(share(snapshots), mass, WORLD, tolerance=0.9, size=500).modes.shape[1] == 1
    assert pod(share(snapshots), mass, WORLD, tolerance=1e-20).modes.shape[1] == 110


def finds_repeated_values():
    for values in (np.ones(90), np.r_[np.ones(40), np.linspace(0.9, 0.1, 360)]):
        snapshots, mass, _ = with_spectrum(400, 400, values)
        found = pod(share(snapshots), mass, WORLD, size=25).singular_values
        np.testing.assert_allclose(found, values[:50], rtol=1e-8)


def keeps_constraints():
    snapshots, mass, _ = with_spectrum(200, 120, np.geomspace(1, 1e-8, 100))
    snapshots[::5] = 0
    snapshots[1] = -snapshots[2:50].sum(axis=0)
    modes = pod(share(snapshots), mass, WORLD, size=40).modes
    assert not modes[::5].any()
    assert abs(modes[1:50].sum(axis=0)).max() < 1e-10


def refuses_bad_input():
    snapshots, mass, _ = with_spectrum(30, 20, np.geomspace(1, 0.1, 13))
    with pytest.raises(InputError, match="13"):
        pod(share(snapshots), mass, WORLD, size=14)
    assert pod(share(snapshots), mass, WORLD, size=10**9, at_most=True).modes.shape == (30, 13)
    spoiled = snapshots.copy()
    spoiled[3, -1] = np.nan
    for bad in (spoiled, 0 * snapshots, snapshots[:, :0], snapshots[1:], 1j * snapshots, 1e200 * snapshots):
        with pytest.raises(InputError):
            pod(share(bad), mass, WORLD, size=2)
    for bad in (-mass, sparse.triu(mass), sparse.diags([5.0, 1.0, 5.0], [-1, 0, 1], shape=(30, 30))):
        with pytest.raises(InputError):
            pod(share(snapshots), bad, WORLD, size=2)
    for options in ({}, {"size": 0}, {"size": 2.5}, {"tolerance": 1.0}, {"tolerance": np.nan}):
        with pytest.raises(InputError):
            pod(share(snapshots), mass, WORLD, **options)
    with pytest.raises(InputError):
        projection_error(share(snapshots), snapshots[:, :3], mass, WORLD)


if __name__ == "__main__":
    matches_lapack(
        [
            (200, 150, np.geomspace(7e5, 7e-5, 40), 40),
            (24, 500, np.geomspace(1e-6, 1e-16, 24), 24),
            (50, 40, np.geomspace(1, 1e-3, 10), 1),
            (340, 330, np.geomspace(1, 1e-9, 120), 60),
            (2, 7, np.array([2.0, 1.0]), 2),
            (9, 1, np.array([3.0]), 1),
        ]
    )
    refuses_bad_input()
    if sys.argv[1] == "all":
        matches_lapack(
            [
                (400, 300, np.geomspace(1, 1e-10, 300), 30),
                (300, 300, 1 / np.arange(1, 301) ** 0.2, 5),
                (420, 400, np.geomspace(1, 1e-10, 400), 30),
                (215, 175, np.linspace(1, 0.5, 175), 20),
            ]
        )
        truncates_by_discarded_energy()
        finds_repeated_values()
        keeps_constraints()
