"""Equations on a line and in a box."""

import h5py
import numpy as np
import pytest
import ufl
from processes import spod
from toy import TINY_STEP_3D, flags, orders, taylor_orders

from spod_fenicsx import Equation, FullModel, load_case, load_controller, replay, simulate
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.equations.geometry import integral
from spod_fenicsx.fem.reduction.projection import project
from spod_fenicsx.fem.residual import CachedResidual
from spod_fenicsx.report.field_pictures import field_pictures
from spod_fenicsx.report.fields import write_fields
from spod_fenicsx.report.triangulation import subdivide, triangulate

LINE = """DefineConstant[ size = 0.5 ];
Point(1) = {0, 0, 0, size}; Point(2) = {1, 0, 0, size}; Line(1) = {1, 2};
"""
BOX = """face[] = Extrude {0, 1, 0} { Curve{1}; Layers{Round(1/size)}; RECOMBINE };
Extrude {0, 0, 1} { Surface{face[1]}; Layers{Round(1/size)}; RECOMBINE }
"""
SCRIPTS = {
    "interval": LINE,
    "tetrahedron": LINE + BOX.replace("RECOMBINE", ""),
    "hexahedron": LINE + BOX.replace("RECOMBINE", "Recombine;"),
}
# A Beltrami flow: its convection is the gradient of |y|^2 / 2, and its Laplacian is -y.
BELTRAMI = ["sin(z) + cos(y)", "sin(x) + cos(z)", "sin(y) + cos(x)"]


@pytest.fixture
def case_on(tmp_path):
    def build(cell_type, cells, equation="navier-stokes", **keys):
        (script := tmp_path / f"{cell_type}.geo").write_text(SCRIPTS[cell_type])
        mesh = {"file": str(script), "size": 1 / cells}
        return load_case({"equation": equation, "viscosity": 1, "mesh": mesh, "time": {"end": 1, "steps": 4}} | keys)

    return build


def beltrami(x, y, z, lib=np):
    return [lib.sin(z) + lib.cos(y), lib.sin(x) + lib.cos(z), lib.sin(y) + lib.cos(x)]


@pytest.mark.parametrize("cell_type", ["tetrahedron", pytest.param("hexahedron", marks=pytest.mark.slow)])
def test_a_manufactured_flow_converges_at_order_three_and_its_gradient_at_two(case_on, cell_type):
    errors = []
    for cells in (2, 4):
        walls = [{"where": "1", "velocity": BELTRAMI}]
        case = case_on(cell_type, cells, load=BELTRAMI, boundary=walls, actuator=[{"force": ["z", 0, 0]}])
        with FullModel(case) as model:
            assert isinstance(model.residual, CachedResidual)
            model.assembler.place(model.layout.padded(model.steady_state(np.zeros(0))))
            error = model.assembler.state - ufl.as_vector(beltrami(*ufl.SpatialCoordinate(model.domain.mesh), ufl))
            squares = [ufl.inner(e, e) * model.domain.dx(degree=6) for e in (error, ufl.grad(error))]
            errors.append([integral(model.domain, square) ** 0.5 for square in squares])
    assert orders(errors)[0] == pytest.approx([3, 2], abs=0.1)


def test_slip_periodic_sides_and_outputs_hold_a_film_flow(case_on):
    """Driven by a unit load, y = (z - z^2 / 2, 0, 0), which the elements hold exactly."""
    case = case_on(
        "tetrahedron",
        2,
        load=[1, 0, "-2"],
        boundary=[
            {"where": "z < 1e-9", "name": "floor", "velocity": [0, 0, 0]},
            {"where": "z > 1 - 1e-9 or y < 1e-9 or y > 1 - 1e-9", "slip": True},
            {"where": "x > 1 - 1e-9", "name": "right"},
            {"where": "x < 1e-9", "name": "left", "periodic": "right"},
        ],
        actuator=[{"force": ["z", 0, 0]}],
        output=[
            {"name": "drag", "force": {"group": "floor", "direction": [1, 0, 0]}},
            {"name": "flux", "flux": {"group": "left"}},
            {"name": "tap", "pressure": [0.3, 0.6, 0.1]},
            {"name": "speed", "value": {"point": [0.7, 0.2, 0.6]}},
        ],
    )
    with FullModel(case) as model:
        outputs = model.at().outputs(model.steady_state(np.zeros(0)), [0.0], [0.0])
    assert outputs == pytest.approx([1, 1 / 3, 0.8, 0.42])


def test_jets_carry_a_unit_flux_with_a_cosine_across_the_slot(case_on):
    slots = [{"where": "y < 1e-9 and x < 0.34", "name": "in"}, {"where": "y < 1e-9 and x > 0.66", "name": "out"}]
    rest = [{"where": "0 < y < 1 and z*(1 - z) < 1e-9", "slip": True}]
    rest += [{"where": "z*(1 - z) > 1e-9 and (y > 1e-9 or 0.34 < x < 0.66)", "velocity": [0, 0, 0]}]
    keys = {"actuator": [{"jets": {"groups": ["in", "out"]}}], "output": [{"name": "flux", "flux": {"group": "in"}}]}
    with FullModel(case_on("tetrahedron", 3, boundary=slots + rest, **keys)) as model:
        y = model.stokes[: model.dofs, 1]
        assert model.at().outputs(y, [1.0], [1.0]) == pytest.approx([1])
        middle = np.abs(model.coordinates[:, :2] - [1 / 6, 0]).max(axis=1) < 1e-6
        assert y[middle].reshape(-1, 3) == pytest.approx(np.tile([0, 4.5, 0], (7, 1)), abs=1e-6)


def test_the_gradient_passes_a_taylor_test_in_three_dimensions():
    with FullModel(load_case("step-3d", TINY_STEP_3D)) as model:
        mu = [0.5, -0.8]
        assert taylor_orders(model.at(mu), model.initial_state(mu), size=0.1) == pytest.approx(2, abs=0.05)
        assert "tetrahedra" in repr(model)
        assert '"inlet" (1)' in repr(model.domain)


def test_burgers_on_a_line_meets_the_cole_hopf_solution(case_on, tmp_path):
    def exact(x, t):
        decay = np.exp(-0.4 * np.pi**2 * t)
        return 0.4 * np.pi * decay * np.sin(2 * np.pi * x) / (2 + decay * np.cos(2 * np.pi * x))

    keys = {
        "viscosity": 0.1,
        "boundary": [{"where": "x > 0.5", "name": "right"}, {"where": "x < 0.5", "periodic": "right"}],
        "initial": {"mean": "0.4*pi*sin(2*pi*x) / (2 + cos(2*pi*x))"},
        "actuator": [{"force": "x"}],
    }
    errors = []
    for cells in (32, 64):
        time = {"end": 0.25, "steps": 2 * cells, "scheme": "bdf2"}
        with FullModel(case_on("interval", cells, "burgers", time=time, **keys)) as model:
            end = simulate(model.at(), model.initial_state()).states[-1]
            errors.append(np.abs(end - exact(model.coordinates[:, 0], 0.25)).max())
            write_fields(model, end[None], tmp_path / "line.xdmf")
            grid = triangulate(model)
    assert orders(errors) == pytest.approx(2, abs=0.1)
    arrays = {"points": grid.points, "triangles": grid.triangles, "initial.state": grid.fields(end)["state"]}
    (figure,) = field_pictures(arrays | {"names": ["initial"]}, "lqr").values()
    x, y = np.vstack(figure.axes[0].collections[0].get_segments()).T
    assert y == pytest.approx(exact(x, 0.25), abs=1.001 * errors[-1])


def test_modes_that_decay_within_a_few_steps_are_not_passed_over(case_on):
    with FullModel(case_on("interval", 400, "burgers", viscosity=0.1, actuator=[{"force": "x"}])) as model:
        values, _ = model.eigenmodes(np.zeros(0), np.zeros(model.dofs), 4)
    assert values == pytest.approx(-0.1 * (np.pi * np.arange(4)) ** 2, abs=1e-3)


@pytest.mark.parametrize("cell_type", SCRIPTS)
def test_deim_with_every_point_reproduces_reactions_in_cells_and_on_facets(case_on, cell_type):
    def reacting(domain):
        return Equation(
            mass=lambda y, v: y * v * domain.dx,
            dynamics=lambda y, v: (
                -(ufl.inner(ufl.grad(y), ufl.grad(v)) + y**3 * v) * domain.dx(degree=3)
                - y**3 * v * domain.ds()(degree=3)
            ),
            controls=[lambda v: v * domain.ds()],
            cost=lambda y, v: y * v * domain.dx,
        )

    with FullModel(case_on(cell_type, 2, "custom", basis={"interpolation_points": 999}), equation=reacting) as model:
        reduced = project(model, np.linalg.inv(np.linalg.cholesky(model.mass.toarray())).T)
        y0, controls = np.random.default_rng(0).random(model.dofs), np.ones((4, 1))
        expected = replay(model.at(), y0, controls).cost
    assert replay(reduced.at(), reduced.measure(y0), controls).cost == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("cell_type", ["tetrahedron", "hexahedron"])
def test_slices_and_paraview_files_show_a_rotation(case_on, cell_type, tmp_path):
    def vectors(domain):
        def mass(y, v):
            return ufl.inner(y, v) * domain.dx

        controls = [lambda v: v[0] * domain.dx]
        return Equation(element=("Lagrange", 1, (3,)), mass=mass, dynamics=mass, cost=mass, controls=controls)

    spin = np.array([1.0, 2.0, 3.0])
    with FullModel(case_on(cell_type, 2, "custom"), equation=vectors) as model:
        state = np.cross(spin, model.coordinates[::3]).ravel()
        solid, slices = subdivide(model, 2), triangulate(model, 2)
        write_fields(model, state[None], tmp_path / "box.xdmf")
    for grid, size in ((solid, 6), (slices, 4)):  # of the parallelepipeds in a unit cube, or in two unit squares
        assert np.linalg.det(grid.points[grid.triangles[:, 1:]] - grid.points[grid.triangles[:, :1]]).sum() == (
            pytest.approx(size)
        )
    faces = np.sort(solid.triangles[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3))
    assert np.sum(np.unique(faces, axis=0, return_counts=True)[1] == 1) == 6 * 2 * 4**2
    fields, side = slices.fields(state), slices.points[:, 1] > -0.01
    assert fields["vorticity"] == pytest.approx(np.where(side, 6, 4))
    assert np.ptp(fields["velocity"][side, 1] - 3 * slices.points[side, 0]) < 1e-9
    assert np.ptp(fields["velocity"][~side, 1] - 2 * slices.points[~side, 0]) < 1e-9
    with h5py.File(tmp_path / "box.h5") as file:
        assert file["Function/velocity/0"][()] == pytest.approx(np.cross(spin, file["Mesh/mesh/geometry"][()]))


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("step", {"mesh": {"file": "builtin:step-3d.geo", "size": 2}}, "3 dimension.*\n.*needs 3"),
        ("step", {"boundary.0.velocity": ["z", 0]}, "unknown name 'z'"),
        ("step", {"sensors.points": [[1, 0, 0]]}, "sensors.points 2 coordinate"),
        ("step-3d", {"boundary.1.velocity": [0, 0]}, "boundary.1.velocity has 2 component.*needs 3"),
    ],
)
def test_a_case_must_fit_the_dimension_of_its_mesh(name, settings, message):
    with pytest.raises(InputError, match=message):
        FullModel(load_case(name, settings))


@pytest.mark.slow
def test_a_tiny_study_runs_in_three_dimensions(tmp_path):
    sensors = {"sensors.count": 3, "sensors.where": "z > 1", "output.fields": "vtx"}
    spod("run", "step-3d", "-o", tmp_path, *flags(TINY_STEP_3D | sensors))
    assert np.min(load_controller(tmp_path / "controllers" / "rig.npz").info["points"], axis=0)[2] > 1
    assert "Vorticity: the plane z = " in (tmp_path / "report.html").read_text()
    with np.load(tmp_path / "evaluation" / "pictures.npz") as pictures:
        assert np.abs(pictures["optimal.velocity"] - pictures["uncontrolled.velocity"]).max() > 0.01
