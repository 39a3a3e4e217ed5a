"""Frequency responses, resolvent gains and placement maps against exact ones."""

import json

import numpy as np
import pytest
import ufl
from processes import spod
from toy import flags

from spod_fenicsx import Dirichlet, Equation, FullModel, load_case
from spod_fenicsx.analysis.linear_model import LinearModel
from spod_fenicsx.analysis.placement import placement
from spod_fenicsx.analysis.resolvent import resolvent
from spod_fenicsx.fem.linearisation import pencil_at

NONE = np.zeros(0)
CHANNEL = {
    "equation": "navier-stokes",
    "viscosity": 1,
    "mesh": {"file": "builtin:square.geo", "size": 0.125},
    "time": {"end": 1, "steps": 20},
    "actuator": [{"force": [1, 0]}],
    "boundary": [
        {"group": "left", "periodic": "right"},
        {"group": "top", "velocity": [0, 0]},
        {"group": "bottom", "control_modes": [[1, 0]]},
    ],
    "output": [
        {"name": "middle", "value": {"point": [0.5, 0.5]}},
        {"name": "shear", "force": {"group": "bottom", "direction": [1, 0]}},
    ],
}


def test_an_oscillating_channel_has_womersleys_and_stokess_responses():
    with FullModel(load_case(CHANNEL)) as model:
        linear = LinearModel(model, NONE, np.zeros(2))
        linear.fit(*linear.usual_range())
        frequencies = linear.frequencies(*linear.usual_range())
    k = np.sqrt(1j * frequencies)
    by_force = [(1 - 1 / np.cosh(k / 2)) / k**2, np.tanh(k / 2) / k]
    by_wall = [np.sinh(k / 2) / np.sinh(k), -k / np.tanh(k)]
    assert frequencies[0] < 1 and frequencies[-1] > 60
    assert linear.system.response(frequencies) == pytest.approx(np.transpose([by_force, by_wall]), rel=0.01)


def test_the_resolvents_gain_is_the_largest_singular_value_of_the_dense_one():
    walls = [{"group": "top", "velocity": [1, 0]}, {"group": ["left", "right", "bottom"], "velocity": [0, 0]}]
    case = load_case(CHANNEL | {"viscosity": 0.003, "boundary": walls, "output": []}, {"mesh.size": 0.2})
    with FullModel(case) as model:
        pencil = pencil_at(model, NONE, model.steady_state(NONE))
        found, basis = resolvent(pencil, 0.1, 10, NONE), pencil.admissible_basis()
    basis = np.linalg.solve(np.linalg.cholesky(basis @ (pencil.mass @ basis.T)), basis)
    inverses = [np.linalg.inv(1j * omega * np.eye(len(basis)) - pencil.projected(basis)) for omega in found.frequencies]
    assert found.gains == pytest.approx([np.linalg.norm(inverse, 2) for inverse in inverses], rel=0.01)
    answer = basis.T @ inverses[found.gains.argmax()] @ basis @ (pencil.mass @ found.forcing)
    assert answer == pytest.approx(found.gains.max() * found.response, abs=1e-6)


def test_a_force_belongs_upstream_and_a_sensor_downstream():
    """y_t = nu y_xx - y_x + growth y has the mode exp(x / 2 nu) sin(pi x), and the adjoint exp(-x / 2 nu) sin(pi x)."""

    def drift(domain):
        return Equation(
            mass=lambda y, v: y * v * domain.dx,
            dynamics=lambda y, v: (-0.2 * ufl.inner(ufl.grad(y), ufl.grad(v)) + (4 * y - y.dx(0)) * v) * domain.dx,
            cost=lambda y, v: y * v * domain.dx,
            dirichlet=[Dirichlet(["left", "right"])],
        )

    case = load_case({"equation": "custom", "mesh": {"file": "builtin:square.geo"}, "time": CHANNEL["time"]})
    with FullModel(case, equation=drift) as model:
        found = placement(LinearModel(model, NONE, NONE))
    x = found.nodes[:, 0]
    for effect, sign in ((found.sensor, 1), (found.actuator, -1)):
        exact = np.exp(sign * x / 0.4) * np.sin(np.pi * x)
        assert found.count == 1 and effect == pytest.approx(exact / exact.max(), abs=0.05)


def test_the_command_gives_the_response_of_an_unstable_heat_equation(tmp_path):
    output = '[{ name = "middle", value = { point = [0.5, 0.5] } }]'
    settings = flags({"viscosity": 1, "growth": 0.5, "mesh.size": 0.04, "outputs": output})
    done = spod("response", "burgers", *settings, "--frequencies", "0.01,20", "--json", cwd=tmp_path)
    answer = json.loads(done.stdout)
    frequencies = np.array(answer["frequencies"])
    k = np.sqrt(1j * frequencies - 0.5)
    assert frequencies[[0, -1]] == pytest.approx([0.01, 20]) and answer["growing"] == 1
    assert np.array(answer["response"])[:, 0, 0] @ [1, 1j] == pytest.approx(np.cosh(k / 2) / k / np.sinh(k), rel=0.01)
    gains = answer["resolvent"]
    assert gains["gains"] == pytest.approx(1 / np.hypot(0.5, gains["frequencies"]), rel=0.01)
    assert [(tmp_path / name).read_bytes()[:4] for name in answer["pictures"]] == [b"\x89PNG"] * 2


@pytest.mark.slow
def test_two_ranks_give_the_response_of_one(tmp_path):
    arguments = ["response", "jet-cylinder", "--set", "mesh.size=0.2", "--frequencies", "10,30", "--json"]
    one, two = (json.loads(spod(*arguments, cwd=tmp_path, ranks=ranks).stdout) for ranks in (1, 2))
    assert np.array(two["response"]) == pytest.approx(np.array(one["response"]), rel=1e-4, abs=1e-4)
    assert two["resolvent"]["gains"] == pytest.approx(one["resolvent"]["gains"], rel=1e-3)
