import numpy as np
import pytest
from scipy import stats

from spod_fenicsx.case import draw_parameters, load_case, parse_mu
from spod_fenicsx.errors import InputError

STREAMS = ("train", "validation", "test", "design")


def draw(case, stream, count, spread=1.0):
    return np.array([draw_parameters(case, stream, index, spread) for index in range(count)])


@pytest.mark.parametrize("method", ["random", "sobol"])
def test_a_sample_depends_on_seed_stream_and_index_alone(method):
    case = load_case("step", {"sampling.method": method})
    larger = load_case(case, ["sampling.count=99", "viscosity=1"])
    np.testing.assert_array_equal(draw_parameters(larger, "train", 3), draw(case, "train", 5)[3])
    samples = [draw(c, stream, 4) for c in (case, load_case(case, ["sampling.seed=1"])) for stream in STREAMS]
    assert len(np.unique(samples)) == np.size(samples)


@pytest.mark.parametrize("method", ["random", "sobol"])
@pytest.mark.parametrize(("name", "law"), [("uniform", stats.uniform(-6, 12)), ("normal", stats.norm(0, 6))])
def test_distributions(method, name, law):
    case = load_case("step", {"sampling.method": method, "parameters.distribution": name, "parameters.scale": 2})
    assert stats.kstest(draw(case, "train", 128, spread=3).ravel(), law.cdf).pvalue > 1e-3


def test_sobol_stratifies_the_training_samples_only():
    case = load_case("step", ["sampling.method=sobol"])
    cells = np.sort(np.floor(8 * (draw(case, "train", 16) + 1)), axis=0)
    assert (cells == np.arange(16)[:, None]).all()
    np.testing.assert_array_equal(draw(case, "test", 2), draw(load_case("step"), "test", 2))


def test_no_parameters():
    case = load_case("step", ["parameters.count=0", "sampling.method=sobol"])
    assert draw_parameters(case, "train", 1).shape == parse_mu("", case).shape == (0,)


def test_a_table_gives_the_training_samples_only(tmp_path):
    (tmp_path / "mu.csv").write_text("0.5,1\n2,3\n-4,5\n")
    plain = load_case("burgers", ["parameters.count=2"])
    case = load_case(plain, {"sampling.table": tmp_path / "mu.csv"})
    assert draw(case, "train", case.sampling.count).tolist() == [[0.5, 1], [2, 3], [-4, 5]]
    np.testing.assert_array_equal(draw(case, "test", 4), draw(plain, "test", 4))
    assert load_case(case, ["sampling.count=2"]).sampling.count == 2
    for override in ("sampling.count=4", "parameters.count=3", "sampling.method=sobol"):
        with pytest.raises(InputError):
            load_case(case, [override])


@pytest.mark.parametrize("mu", ["0.5,-1", " [0.5, -1] ", "5e-1 -1", "0.5;-1", (0.5, -1), np.array([0.5, -1])])
def test_mu_as_typed(mu):
    case = load_case("step", ["parameters.count=2"])
    assert parse_mu(mu, case).tolist() == [0.5, -1]
    assert parse_mu(None, case).tolist() == [0, 0]


@pytest.mark.parametrize(
    "mu",
    ["", "1,2", "1,2,3,nan", "1,2,,4", "a,b,c,d", "0,5 1,5", "0,5, 1,5", [1, 2, 3, 1j], [[1, 2], [3, 4]]],
)
def test_bad_mu(mu):
    with pytest.raises(InputError):
        parse_mu(mu, load_case("step", ["parameters.count=4"]))
