"""Published benchmarks, and the built-in cases that follow them."""

import numpy as np
import pytest
from physics_cases import WALL, square

from spod_fenicsx import FullModel, load_case, make_env, simulate
from spod_fenicsx.case.paths import BUILTIN_FOLDER

COARSE = {
    "jet-cylinder": {"mesh.size": 0.15, "time.steps": 100},
    "pinball": {"mesh.size": 3.5, "time.steps": 100},
    "convection": {"mesh.size": 0.32, "time.steps": 40},
}


def forces(group, scale, suffix=""):
    directions = {"drag": [1, 0], "lift": [0, 1]}
    return [
        {"name": name + suffix, "force": {"group": group, "direction": direction}, "scale": scale}
        for name, direction in directions.items()
    ]


def steady_outputs(case):
    with FullModel(case) as model:
        mu, u = np.zeros(case.parameters.count), np.zeros(model.bounds.inputs)
        return model.at(mu).outputs(model.steady_state(mu), u, u)


def test_schaefer_turek_2d1():
    taps = [{"name": "front", "pressure": [0.15, 0.2]}, {"name": "back", "pressure": [0.25, 0.2]}]
    settings = {"mesh.size": 0.03, "boundary.0.velocity": ["1.2*y*(0.41 - y)/0.41^2", 0]}
    case = load_case("cylinder", settings | {"output": forces("cylinder", 2 / (0.2**2 * 0.1)) + taps})
    drag, lift, front, back = steady_outputs(case)
    assert (drag, front - back) == pytest.approx((5.57953523, 0.11752017), rel=1e-3)
    assert lift == pytest.approx(0.01061895, rel=1e-2)


HALF_DUCT = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2.5, 0.41, 0.205};
Cylinder(2) = {0.5, 0.2, 0, 0, 0, 0.205, 0.05};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
Field[1] = MathEval;
Field[1].F = "Min(0.08, 0.014 + 0.25*(Sqrt((x - 0.5)^2 + (y - 0.2)^2) - 0.05))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.ElementOrder = 2;
"""


@pytest.mark.slow
def test_schaefer_turek_3d1z(tmp_path):
    """By GMRES, on the half of the duct below its plane of symmetry."""
    (tmp_path / "duct.geo").write_text(HALF_DUCT)
    rim, rest = "(x - 0.5)^2 + (y - 0.2)^2 < 0.05001^2 and 1e-6 < z < 0.205 - 1e-6", [0, 0, 0]
    case = square(
        viscosity=0.001,
        mesh={"file": str(tmp_path / "duct.geo")},
        solver={"petsc": {"pc_type": "block"}},
        boundary=[
            {"where": "x < 1e-6", "velocity": ["16*0.45*y*z*(0.41 - y)*(0.41 - z)/0.41^4", 0, 0]},
            {"where": "x > 2.5 - 1e-6", "outflow": True},
            {"where": "z > 0.205 - 1e-6", "slip": True},
            {"where": "min(z, y, 0.41 - y) < 1e-6", "velocity": rest},
            {"where": rim, "name": "cylinder", "velocity": rest},
        ],
        actuator=[{"force": [1, 0, 0]}],
        output=[
            {"name": "drag", "force": {"group": "cylinder", "direction": [1, 0, 0]}, "scale": 2 / (0.04 * 0.1 * 0.205)},
            {"name": "front", "pressure": [0.45, 0.2, 0.205]},
            {"name": "back", "pressure": [0.55, 0.2, 0.205]},
        ],
    )
    drag, front, back = steady_outputs(load_case(case))
    assert (drag, front - back) == pytest.approx((6.185331, 0.171007), rel=1e-2)


@pytest.mark.slow
def test_schaefer_turek_2d2():
    """FeatFlow's converged values. The street develops at a long time step, and settles at a short one."""
    coarse = {"mesh.size": 0.03, "time.end": 1, "time.steps": 60, "initial.develop": 5}
    with FullModel(load_case("cylinder", coarse)) as model:
        y = model.initial_state([1, 0])
    with FullModel(load_case("cylinder", coarse | {"time.steps": 500, "output": forces("cylinder", 20)})) as model:
        for steps in (625, 625, 550):
            run = simulate(model.at(), y, steps=steps, accuracy=1e-6)
            y = run.states[-1]
        drag, lift = model.outputs_along(run)[50:].T
    rising = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))
    strouhal = 0.1 * 500 / np.diff(rising - lift[rising] / np.diff(lift)[rising]).mean()
    print(f"largest drag {drag.max():.4f}, largest lift {lift.max():.4f}, Strouhal number {strouhal:.4f}")
    assert (drag.max(), lift.max(), strouhal) == pytest.approx((3.22739, 0.98657, 0.30184), rel=5e-3)


def test_the_steady_pinball_at_reynolds_number_30(tmp_path):
    """HydroGym's values belong to its mesh of this domain, whose rear cylinders stand at x = 1.3995, not 1.299."""
    geometry = (BUILTIN_FOLDER / "pinball.geo").read_text().replace("1.5*Cos(Pi/6)", "1.3995")
    (tmp_path / "pinball.geo").write_text(geometry)
    outputs = [entry for group in ("front", "top", "bottom") for entry in forces(group, 2, f"-{group}")]
    settings = {"mesh.file": tmp_path / "pinball.geo", "viscosity": 1 / 30, "parameters.count": 0, "output": outputs}
    print(values := steady_outputs(load_case("pinball", settings)))
    assert values == pytest.approx([1.451, 0, 1.566, 0.521, 1.566, -0.521], abs=0.01)


UNCONFINED = """
SetFactory("OpenCASCADE");
Rectangle(1) = {-30, -30, 0, 80, 60};
Disk(2) = {0, 0, 0, 0.5};
BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}
Field[1] = MathEval;
Field[1].F = "Min(0.1 + 0.25*(Sqrt(x^2 + y^2) - 0.5), 0.3 + 0.04*Abs(x - 2) + 0.4*Max(0, Abs(y) - 1.5) + Max(0, -x))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.ElementOrder = 2;
"""


@pytest.mark.slow
def test_the_unconfined_cylinder_sheds_from_reynolds_number_46_5(tmp_path):
    (tmp_path / "open.geo").write_text(UNCONFINED)
    case = {
        "equation": "navier-stokes",
        "viscosity": "(1 + 0.04*mu1)/46.5",
        "parameters": {"count": 1},
        "mesh": {"file": tmp_path / "open.geo"},
        "time": {"end": 10, "steps": 10},
        "boundary": [
            {"where": "x < -29.99", "velocity": [1, 0]},
            {"where": "abs(y) > 29.99", "slip": True},
            {"where": "x > 49.99", "outflow": True},
            {"where": "x^2 + y^2 < 1"} | WALL,
        ],
    }
    with FullModel(load_case(case)) as model:
        above, below = (model.eigenmodes(mu, model.steady_state(mu), 1)[0][0].real for mu in np.array([[-1.0], [1]]))
    onset = 46.5 / (1 + 0.04 * (above + below) / (above - below))
    print(f"onset at {onset:.2f}")
    assert below < 0 < above
    assert onset == pytest.approx(46.5, rel=0.02)


@pytest.mark.parametrize(
    ("rayleigh", "cells", "nusselt"),
    [(1e3, 8, 1.118), (1e4, 12, 2.243), pytest.param(1e5, 28, 4.519, marks=pytest.mark.slow)],
)
def test_de_vahl_davis(rayleigh, cells, nusselt):
    sides = [
        {"group": "left", "temperature": 0.5},
        {"group": "right", "temperature": -0.5},
        {"group": ["top", "bottom"]},
    ]
    case = square(
        "boussinesq",
        cells,
        viscosity=0.71,
        diffusivity=1,
        buoyancy=[0, 0.71 * rayleigh],
        boundary=[side | WALL for side in sides],
        output=[{"name": "wall", "flux": {"group": "left"}}, {"name": "mean", "heat_transport": [1, 0]}],
    )
    print(values := steady_outputs(load_case(case)))
    assert values == pytest.approx(nusselt, rel=5e-3)


@pytest.mark.parametrize(
    ("name", "settings", "steps", "published"),
    [
        ("jet-cylinder", {"mesh.size": 0.1}, 53, 3.19),
        pytest.param("jet-cylinder", {"mesh.size": 0.05, "time.steps": 400}, 106, 3.19, marks=pytest.mark.slow),
        ("convection", {}, 53, 2.67),
    ],
)
def test_a_built_in_case_starts_at_its_published_uncontrolled_value(name, settings, steps, published):
    with FullModel(load_case(name, settings)) as model:
        run = simulate(model.at(), model.initial_state(), steps=steps, accuracy=1e-5)  # two shedding periods
        assert model.outputs_along(run)[:, 0].mean() == pytest.approx(published, rel=5e-3)


def test_the_heaters_have_zero_mean_and_keep_their_bounds():
    with FullModel(load_case("convection", COARSE["convection"])) as model:
        floor = np.flatnonzero((model.coordinates[:, 1] < 1e-9) & (model.layout.components == 2))
        floor = floor[np.argsort(model.coordinates[floor, 0])]
        modes = model.stokes[floor, 1:]
    assert np.abs(modes[:-2:2] + 4 * modes[1::2] + modes[2::2]).max() > 1
    assert (modes[:-2:2] + 4 * modes[1::2] + modes[2::2]).sum(axis=0) == pytest.approx(0, abs=1e-6)  # Simpson's rule
    assert np.abs(modes).sum(axis=1).max() == pytest.approx(1)
    assert np.linalg.matrix_rank(modes, tol=1e-5) == 9


@pytest.mark.parametrize("name", COARSE)
def test_a_built_in_case_is_an_environment(name):
    case = load_case(name, COARSE[name] | {"initial.develop": 0, "time.steps": 200})
    with make_env(case) as env, FullModel(case) as model:
        mu, u = env.reset(seed=0)[1]["mu"], 0.1 * env.action_space.high * np.cos(np.arange(model.bounds.inputs))
        rewards = [env.step(u)[1] for _ in range(3)]
        assert -sum(rewards) == pytest.approx(
            simulate(model.at(mu), model.initial_state(mu), lambda *_: u, steps=6 if case.control.period else 3).cost
        )
