import json
import os
import sys

import numpy as np
import pytest
from processes import python
from scipy import linalg, sparse

from spod_fenicsx.basis import assess_risk, pod
from spod_fenicsx.errors import InputError
from spod_fenicsx.stack import MPI

SELF = MPI.COMM_SELF


def gaussian(deviations, count, times=8, seed=0):
    """Trajectories with correlated times, where sqrt(mass) y has independent entries of these deviations."""
    generator, dofs = np.random.default_rng(seed), len(deviations)
    weights = np.linspace(0.5, 3, dofs)
    shared, own = (generator.standard_normal((count, dofs, length)) for length in (1, times))
    states = (deviations / np.sqrt(weights))[:, None] * (shared + own) / np.sqrt(2)
    return list(enumerate(states)), sparse.diags(weights)


def assess(trajectories, mass, size, comm=SELF, **options):
    snapshots = np.hstack([np.empty((mass.shape[0], 0)), *(states for _, states in trajectories)])
    modes = pod(snapshots, mass, comm, size=size).modes
    return assess_risk(trajectories, mass, comm, modes, **options), modes


def true_risk(deviations, mass, modes):
    return np.sum(deviations**2 * (1 - mass.diagonal() * np.sum(modes**2, axis=1)))


def dense_errors(training, held_out, size):
    modes = linalg.svd(np.hstack(training), full_matrices=False)[0][:, :size]
    held_out = np.hstack(held_out)
    return np.sum((held_out - modes @ (modes.T @ held_out)) ** 2, axis=0)


@pytest.mark.parametrize(
    "deviations", [0.7 ** np.arange(30), 0.93 ** np.arange(400), 1 / np.arange(1, 401), np.ones(400)]
)
def test_matches_leaving_each_trajectory_out_of_a_dense_svd(deviations):
    trajectories, mass = gaussian(deviations, 7, times=30)
    trajectories[2] = (2, trajectories[2][1][:, :11])
    risk, _ = assess(trajectories, mass, 20)
    weighted = [mass.sqrt() @ states for _, states in trajectories]
    for size in (0, 5, 20):
        errors = [dense_errors(weighted[:i] + weighted[i + 1 :], [weighted[i]], size) for i in range(7)]
        assert risk.held_out_risk_by_size[size] == pytest.approx(np.hstack(errors).mean(), rel=1e-3)
    assert risk.empirical_risk == pytest.approx(dense_errors(weighted, weighted, 20).mean(), rel=1e-8)
    assert risk.mean_energy == pytest.approx(risk.held_out_risk_by_size[0])
    assert risk.curve_held_out_risk[-1] == pytest.approx(risk.expected_risk)


def test_nothing_leaks_from_trajectories_that_share_no_direction():
    trajectories = list(enumerate(np.split(np.diag(np.linspace(1, 2, 12)), 4, axis=1)))
    risk, _ = assess(trajectories, sparse.eye(12), 12)
    assert risk.expected_risk == pytest.approx(risk.mean_energy)
    assert risk.enough_samples is False and risk.enough_modes is False


def repeated_studies(count):
    deviations, ratios, covered = 0.8 ** np.arange(24), [], []
    for seed in range(count):
        trajectories, mass = gaussian(deviations, 15, seed=seed)
        risk, modes = assess(trajectories, mass, 6)
        truth, (low, high) = true_risk(deviations, mass, modes), risk.expected_risk_interval
        ratios.append(risk.expected_risk / truth)
        covered.append(low < truth < high)
        assert truth < risk.bound
    return np.mean(ratios), np.mean(covered)


def test_estimate_finds_the_known_risk():
    assert repeated_studies(100)[0] == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_interval_covers_the_known_risk():
    # Three binomial standard deviations.
    assert repeated_studies(600)[1] == pytest.approx(0.9, abs=3 * np.sqrt(0.9 * 0.1 / 600))


def test_many_samples_close_the_gap_and_give_the_gaussian_constant():
    deviations = 0.8 ** np.arange(24)
    risk, _ = assess(*gaussian(deviations, 1600, times=3), 6)
    gaps = np.subtract(risk.curve_held_out_risk, risk.curve_empirical_risk)
    assert risk.curve_sample_counts == [100, 200, 400, 800, 1500]
    assert abs(gaps[-1]) < gaps[0] / 4
    assert risk.expected_risk == pytest.approx(np.sum(deviations[6:] ** 2), rel=0.04)
    assert risk.bound_constant == pytest.approx(np.sqrt(2), rel=0.1)
    assert risk.bound == pytest.approx(risk.empirical_risk + 30 * 24 * risk.bound_constant / 40)


@pytest.mark.parametrize(
    ("count", "size", "verdicts"),
    [(40, 3, (True, False)), (40, 25, (True, True)), (3, 20, (False, False)), (40, 40, (True, True))],
)
def test_verdicts(count, size, verdicts):
    risk, _ = assess(*gaussian(0.8 ** np.arange(40), count), size)
    assert (risk.enough_samples, risk.enough_modes) == verdicts


def test_a_foreign_basis_is_not_credited_with_the_errors_of_a_pod():
    trajectories, mass = gaussian(0.5 ** np.arange(20), 10)
    own, _ = assess(trajectories, mass, 12)
    foreign = assess_risk(trajectories, mass, SELF, np.diag(mass.diagonal() ** -0.5)[:, 8:])
    assert own.enough_modes and not foreign.enough_modes
    assert foreign.expected_risk == pytest.approx(own.expected_risk, rel=1e-4)
    assert "A POD of these samples alone" in foreign.samples_reason and "The basis in use" in foreign.modes_reason


@pytest.mark.parametrize("count", [1, 2])
def test_too_few_trajectories_get_no_verdict(count):
    risk, _ = assess(*gaussian(np.ones(9), count), 8)
    stored = json.loads(json.dumps(risk.as_dict(), allow_nan=False))
    assert stored["enough_samples"] is stored["enough_modes"] is stored["expected_risk_interval"] is None
    assert (stored["expected_risk"] is None) == (count == 1)


def test_refuses_bad_input():
    trajectories, mass = gaussian(np.ones(9), 3)
    _, modes = assess(trajectories, mass, 2)
    for bad in ([], trajectories * 2, [(0, np.full((9, 2), np.nan))], [(0, np.ones((8, 2)))]):
        with pytest.raises(InputError):
            assess_risk(bad, mass, SELF, modes)


def dealt_to(comm):
    """Out of order, and the first of several ranks gets nothing."""
    trajectories, mass = gaussian(0.85 ** np.arange(100), 19, times=20)
    if comm.size > 1:
        trajectories = trajectories[::-1][comm.rank - 1 :: comm.size - 1] if comm.rank else []
    return assess(trajectories, mass, 8, comm)[0].as_dict()


def test_three_ranks_agree_with_one():
    parallel = json.loads(
        python("-m", "mpi4py", __file__, ranks=3, env={"PYTHONPATH": os.pathsep.join(sys.path)}).stdout
    )
    for name, value in dealt_to(SELF).items():
        assert parallel[name] == (value if isinstance(value, str) else pytest.approx(value, rel=1e-8)), name


if __name__ == "__main__":
    result = dealt_to(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
