import numpy as np
import pytest
from processes import python
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are, solve_discrete_are
from scipy.optimize import fsolve

from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.feedback import load_controller
from spod_fenicsx.importers.quadratic import quadratic_model
from spod_fenicsx.importers.reduction import model_from_matrices
from spod_fenicsx.synthesis.standalone import design_controller, fit_tensor_train

A, B = np.array([[0.3, 1], [-1, 0.2]]), np.array([[0.0, 0.5], [1, 0.2]])
E, Q, R = np.array([[2, 0.5], [0.5, 1]]), np.diag([3.0, 0]), np.array([[1, 0.2], [0.2, 0.5]])
GRID = {"dt": 0.1, "steps": 30}


def gain(controller):
    return np.column_stack([controller(y) for y in np.eye(2)])


def own_loop(slope, y, controller):
    """Implicit Euler on the finite differences, without the package."""
    states, controls = [y], []
    for k in range(GRID["steps"]):
        controls.append(controller(states[-1], 0.1 * k))
        states.append(fsolve(lambda v: v - states[-1] - 0.1 * slope(v, controls[-1]), states[-1]))
    return np.array(states), np.array(controls)


@pytest.fixture(scope="module")
def burgers():
    """Unstable Burgers by finite differences on a stretched grid: its matrices, and its right side."""
    x = np.linspace(0, 1, 42) ** 1.2
    n, widths, volumes = len(x) - 2, np.diff(x), (x[2:] - x[:-2]) / 2
    source = np.exp(-30 * (x[1:-1] - 0.4) ** 2)

    def slope(y, u):
        padded = np.pad(y, 1)
        flux = 0.05 * np.diff(padded) / widths
        return (np.diff(flux) - y * (padded[2:] - padded[:-2]) / 2) / volumes + 0.8 * y + source * u[0]

    difference = sparse.eye_array(n + 1, n) - sparse.eye_array(n + 1, n, k=-1)
    mass = sparse.diags_array(volumes)
    central = sparse.coo_array(sparse.eye_array(n, k=1) - sparse.eye_array(n, k=-1))
    matrices = {
        "A": 0.8 * mass - 0.05 * difference.T @ sparse.diags_array(1 / widths) @ difference,
        "B": volumes * source,
        "F": sparse.coo_array((-central.data / 2, (central.row, central.row * n + central.col)), shape=(n, n * n)),
        "E": mass,
    }
    return x[1:-1], matrices, slope


@pytest.fixture(scope="module")
def reduced(burgers):
    x, matrices, slope = burgers
    starts = [a * np.sin(np.pi * x) + b * np.sin(2 * np.pi * x) for a, b in ((0.3, 0.1), (-0.3, 0), (0.1, -0.2))]
    runs = [solve_ivp(lambda t, y: slope(y, [-0.3 * np.cos(t)]), (0, 3), y, "LSODA").y for y in starts]
    return model_from_matrices(**matrices, snapshots=runs, R=0.1, size=8, **GRID), starts, np.hstack(runs)


def test_continuous_lqr_equals_scipy():
    model = quadratic_model(A, B, E=E, Q=Q, R=R, **GRID)
    lqr = design_controller(model, "lqr", [1, 0], design="continuous", discount=0)
    np.testing.assert_allclose(
        gain(lqr), -np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R, e=E) @ E), atol=1e-9
    )


def test_discrete_lqr_equals_scipy():
    a, b = np.linalg.solve(E - 0.1 * A, E), np.linalg.solve(E - 0.1 * A, 0.1 * B)
    value = solve_discrete_are(a, b, Q, R)  # the cost after each step differs from this by a term without u
    lqr = design_controller(quadratic_model(A, B, E=E, Q=Q, R=R, **GRID), "lqr", [1, 0], design="discrete", discount=0)
    np.testing.assert_allclose(gain(lqr), -np.linalg.solve(R + b.T @ value @ b, b.T @ value @ a), atol=1e-9)


def test_sdre_freezes_the_first_factor():
    F, y = 0.3 * np.random.default_rng(0).standard_normal((2, 2, 2)), np.array([0.5, -0.8])
    sdre = design_controller(quadratic_model(A, B, F=F, **GRID), "sdre", y, design="continuous", discount=0)
    value = solve_continuous_are(A + np.einsum("ijk,j->ik", F, y), B, np.eye(2), np.eye(2))
    np.testing.assert_allclose(sdre(y), -B.T @ value @ y, atol=1e-9)


def test_a_reference_law_beats_the_plain_one_under_forcing():
    model = quadratic_model(-1, 1, f=2, R=0.1, dt=0.1, steps=100)
    plain, about = (design_controller(model, name, [0]) for name in ("lqr", "lqr-reference"))
    assert about.info["reference"][0] == pytest.approx(-2 / 1.1, rel=1e-3)  # minimises (u + 2)^2 + 0.1 u^2
    assert about.info["reduced_costs"][0] < plain.info["reduced_costs"][0]


@pytest.mark.parametrize("name", ["lqr", "sdre", "mpc"])
def test_an_unstabilisable_system_gets_no_controller(name):
    with pytest.raises(NumericalError):
        design_controller(quadratic_model(np.diag([3, -1]), [0, 1], **GRID), name, [1, 1])


def test_a_mode_that_the_discount_hides_is_reported():
    with pytest.warns(UserWarning):
        lqr = design_controller(quadratic_model(np.diag([0.01, -1]), [0, 1], **GRID), "lqr", [1, 1])
    assert lqr.info["growth_rate"] == pytest.approx(0.01, rel=1e-2)


def test_projection_matches_the_finite_differences(burgers, reduced):
    (_, matrices, slope), (model, _, snapshots) = burgers, reduced
    mass, z, u = matrices["E"], np.random.default_rng(0).standard_normal(8), np.array([0.7])
    y, w = model.reconstruct(z), np.r_[1, z, u]
    np.testing.assert_allclose(model.dynamics @ w @ w, model.measure(slope(y, u)), atol=1e-10)
    assert w @ model.cost @ w == pytest.approx(y @ mass @ y + 0.1 * 0.49)
    values = np.linalg.svd(mass.sqrt() @ snapshots, compute_uv=False)
    np.testing.assert_allclose(model.singular_values[:8], values[:8], rtol=1e-8)
    turned = model_from_matrices(**matrices, snapshots=snapshots.T, size=8, **GRID)
    np.testing.assert_allclose(turned.basis, model.basis, atol=1e-7)


@pytest.mark.parametrize("name", ["lqr", "sdre-reference", "tracking", "mpc", "tt"])
def test_controllers_hold_the_finite_differences(burgers, reduced, name, tmp_path):
    (x, matrices, slope), (model, starts, _) = burgers, reduced
    design_controller(model, name, starts, **{"samples": 12} if name == "tt" else {}).save(tmp_path / "c.npz")
    controller = load_controller(tmp_path / "c.npz")
    assert controller.info["run_on_full_model"] is False
    costs = []
    for law in (controller, lambda y, t: np.zeros(1)):
        states, controls = own_loop(slope, 0.2 * np.sin(np.pi * x) + 0.05 * np.sin(2 * np.pi * x), law)
        costs.append(np.sum(states[1:] ** 2 @ matrices["E"].diagonal()) + 0.1 * np.sum(controls**2))
    assert costs[0] < 0.2 * costs[1]


@pytest.mark.parametrize("method", ["regression", pytest.param("cross", marks=pytest.mark.slow)])
def test_a_train_learns_a_given_controller(method):
    model = quadratic_model(A, B, F=0.2 * np.random.default_rng(0).standard_normal((2, 4)), **GRID)
    starts = np.random.default_rng(1).uniform(-1, 1, (12, 2))
    sdre = design_controller(model, "sdre", starts, design="discrete", discount=0)
    train = fit_tensor_train(sdre, model, starts, method=method, samples=24)
    points = np.random.default_rng(2).uniform(-0.6, 0.6, (30, 2))
    taught, learnt = (np.array([law(y) for y in points]) for law in (sdre, train))
    linear = points @ np.linalg.lstsq(points, taught)[0]
    assert np.linalg.norm(learnt - taught) < 0.2 * np.linalg.norm(linear - taught)


@pytest.mark.parametrize(
    "change",
    [
        {"A": np.ones((2, 3))},
        {"A": [[1, 2], [3]]},
        {"B": np.ones((3, 2))},
        {"F": np.ones((4, 2))},
        {"f": np.eye(2)},
        {"E": [[1, 2], [2, 1]]},
        {"E": [[1, 1], [1, 1]]},
        {"E": [[1, 0], [0.5, 1]]},
        {"Q": -1},
        {"R": 0},
        {"dt": 0},
        {"lower": 1, "upper": 0},
        {"lower": [1, 2, 3]},
        {"snapshots": np.eye(2)},
        {"snapshots": np.ones((3, 5))},
        {"snapshots": []},
    ],
)
def test_bad_systems_are_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        model_from_matrices(**{"A": A, "B": B, "snapshots": np.eye(2, 3), **GRID} | change)


def test_square_snapshots_need_their_axis():
    model = model_from_matrices(A, B, [[1, 0], [2, 0]], dof_axis=-1, **GRID)
    np.testing.assert_allclose(model.basis, [[1], [0]], atol=1e-14)


@pytest.mark.parametrize(
    ("name", "states", "settings"),
    [
        ("pid", [1, 0], {}),
        ("lqr", [1, 0, 0], {}),
        ("lqr", [1, np.nan], {}),
        ("lqr", [1, 0], {"discount": -1}),
        ("lqr", [1, 0], {"nodes": 3}),
        ("lqr-reference", [1, 0], {"reference": [1, 2, 3]}),
        ("tt", [1, 0], {"teacher": "tt"}),
    ],
)
def test_bad_designs_are_refused(name, states, settings):
    with pytest.raises(InputError):
        design_controller(quadratic_model(A, B, **GRID), name, states, **settings)


def test_neither_entry_loads_more_than_it_needs():
    script = """
import sys
from spod_fenicsx.importers.quadratic import quadratic_model
from spod_fenicsx.synthesis.standalone import design_controller
design_controller(quadratic_model(1, 1, dt=0.1, steps=9), "mpc", [1])
assert not {"mpi4py", "petsc4py", "torch"} & set(sys.modules)
from spod_fenicsx.importers.reduction import model_from_matrices
model_from_matrices([[1, 0], [0, 1]], [1, 1], [[1, 2, 3], [0, 1, 0]], dt=0.1, steps=9)
assert not {"dolfinx", "gmsh"} & set(sys.modules)
"""
    python("-c", script)


def test_a_small_first_running_cost_is_no_scale_for_divergence():
    model = quadratic_model([[-1.0, 0], [1, -1]], [1.0, 0], Q=np.diag([0.0, 1]), dt=0.1, steps=30)
    law = design_controller(model, "lqr", [[1, 1e-3]], design="continuous", discount=0)
    assert law.info["reduced_costs"] == [pytest.approx(0.183, abs=2e-3)]
