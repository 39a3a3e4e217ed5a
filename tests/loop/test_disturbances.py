"""Disturbances, against exact solutions and exact variances."""

import numpy as np
import pytest
from physics_cases import WALL, square

from spod_fenicsx import FullModel, InputError, closed_loop, load_case
from spod_fenicsx.loop.series import Series

PLATES = [{"group": ["top", "bottom"]} | WALL, {"group": "left", "periodic": "right"}]
# Only the mean moves, and convection is negligible. So the steps are y_next = (y + dt d) / (1 + dt), which gives d.
DT = 0.25
DECAYING = square("burgers", viscosity=1e4, growth=-1.0, time={"end": 2500 * DT, "steps": 2500}, initial={"develop": 0})
DECAYING["output"] = [{"name": "y", "value": {"point": [0.5, 0.5]}}]


def run(case):
    with FullModel(load_case(case)) as full:
        return closed_loop(full)


def test_an_oscillating_channel_flow_is_womersleys():
    omega, nu = 2 * np.pi, 0.1
    outputs = [
        {"name": "centre", "value": {"point": [0.5, 0.5]}},
        {"name": "shear", "force": {"group": "bottom", "direction": [1, 0]}},
    ]
    gust = {"force": [1, 0], "signal": "cos(2*pi*t)"}
    time = {"end": 8, "steps": 640, "scheme": "bdf2"}
    series = run(square(cells=8, boundary=PLATES, disturbance=[gust], output=outputs, time=time))
    k = np.sqrt(1j * omega / nu)
    exact = {"centre": (1 - 1 / np.cosh(k / 2)) / (1j * omega), "shear": nu * k * np.tanh(k / 2) / (1j * omega)}
    for name, amplitude in exact.items():
        wave = (amplitude * np.exp(1j * omega * series.t)).real
        np.testing.assert_allclose(series.outputs[name][-80:], wave[-80:], atol=0.01 * abs(amplitude))


def test_the_pressure_feels_an_accelerating_inflow():
    """Plug flow between slip walls: p = (1 - x) dU/dt."""
    boundary = [
        {"group": ["top", "bottom"], "slip": True},
        {"group": "left"} | WALL,
        {"group": "right", "outflow": True},
    ]
    gust = {"velocity": [1, 0], "group": "left", "signal": "3*t"}
    outputs = [{"name": "tap", "pressure": [0.25, 0.5]}, {"name": "speed", "value": {"point": [0.8, 0.3]}}]
    series = run(square(boundary=boundary, disturbance=[gust], output=outputs))
    np.testing.assert_allclose(series.outputs["speed"], 3 * series.t, rtol=1e-7)
    np.testing.assert_allclose(series.outputs["tap"], 3 * 0.75, rtol=1e-5)


@pytest.mark.parametrize(
    ("cells", "entry", "variance", "correlation"),
    [
        (2, {"force": 1, "correlation_time": 2}, 1, np.exp(-DT / 2)),
        (2, {"force": 1}, 1 / DT, 0),
        # The square of this profile has the mean 1/2, on any mesh.
        *((cells, {"force": "sqrt(x)", "white": True}, 0.5 / DT, 0) for cells in (2, 5)),
    ],
)
def test_a_random_force_has_the_stated_statistics(cells, entry, variance, correlation):
    """Within three and a half standard errors."""
    mesh = {"file": "builtin:square.geo", "size": 1 / cells}
    y = run(DECAYING | {"mesh": mesh, "disturbance": [entry | {"deviation": 1e-3}]}).outputs["y"]
    d = 1e3 * ((1 + DT) * y[1:] - y[:-1]) / DT
    assert np.mean((d[1:] - correlation * d[:-1]) ** 2) == pytest.approx(variance * (1 - correlation**2), rel=0.1)
    assert d[1:] @ d[:-1] / (d @ d) == pytest.approx(correlation, abs=0.07 * np.sqrt(1 - correlation**2))


def test_the_standard_error_of_the_late_cost_allows_for_correlation():
    costs = np.random.default_rng(0).standard_normal((200, 500)).repeat(10, axis=1)
    empty = np.zeros((5000, 0))
    found = [Series(1.0, cost, empty, {}, empty, cost > 0, cost).figures() for cost in costs]
    assert np.mean([each["late_cost_error"] for each in found]) == pytest.approx(0.1, rel=0.1)


def test_a_start_at_rest_is_stirred_so_that_a_study_has_something_to_learn():
    with FullModel(load_case(square("burgers", disturbance=[{"force": 1, "deviation": 1}]))) as full:
        assert full.initial_state().any()


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"force": [1, 0]}, "exactly one of signal"),
        ({"force": [1, 0], "signal": "x"}, "'x'"),
        ({"force": [1], "signal": "t"}, "component"),
        ({"force": [0, 0], "signal": "t"}, "zero at every node"),
        ({"velocity": [1, 0], "signal": "t"}, "its group"),
        ({"velocity": [1, 0], "group": "top", "deviation": 1}, "correlation_time"),
        ({"velocity": [1, 0], "group": "left", "signal": "t"}, "leaves it free"),
        ({"velocity": [0, 1], "group": "top", "signal": "t"}, "net flux"),
    ],
)
def test_a_disturbance_that_cannot_act_is_refused(entry, words):
    with pytest.raises(InputError, match=words):
        run(square(boundary=PLATES, disturbance=[entry]))
