"""The coupling to OpenFOAM. The slow tests run Debian's solver, which `make test-slow` installs."""

import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from processes import ROOT, execute, python

from spod_fenicsx import InputError, NumericalError, export, load_controller
from spod_fenicsx.exporters.openfoam.coupling import timing_at
from spod_fenicsx.exporters.openfoam.files import dictionary
from spod_fenicsx.exporters.openfoam.names import patch_name
from spod_fenicsx.exporters.openfoam.patches import Velocities
from spod_fenicsx.exporters.openfoam.solver import run_solver

RELEASED = ROOT / "tests/fixtures/format-2/run"
CHANNEL = {
    "equation": "navier-stokes",
    "dimension": 2,
    "domain": [[0, 0], [2, 1]],
    "pressure_level": "outflow",
    "sensors": [
        {"quantity": "velocity", "position": [1.0, 0.5], "component": 0},
        {"quantity": "pressure", "position": [0.5, 1.00001]},
    ],
    "inputs": [
        {"kind": "velocity", "groups": ["inlet"], "profile": ["y*(1 - y)", "0"], "added_to": ["2*y*(1-y)", "0"]}
    ],
}


def saved_rig(path, wiring=CHANNEL, **timing):
    """Two sensors, one input and a period of 0.5."""
    rig = load_controller(RELEASED / "controllers/rig.npz")
    rig.info |= {"description": wiring, "verdict": "improves", "assessment": {"summary": "It wins 3%."}}
    rig.timing = replace(rig.timing, **timing)
    rig.save(path)
    return path


def write_arc(folder, degrees, depth=0.3):
    """A slot on the unit circle, in the files of externalCoupled. The fluid is outside."""
    folder.mkdir()
    angles = np.radians(degrees)
    points = " ".join(f"({np.cos(a)} {np.sin(a)} {z})" for a in angles for z in (0, depth))
    faces = " ".join(f"4({2 * i} {2 * i + 1} {2 * i + 3} {2 * i + 2})" for i in range(len(angles) - 1))
    for name, count, body in (("patchPoints", 2 * len(angles), points), ("patchFaces", len(angles) - 1, faces)):
        (folder / name).write_text(f"// Group: {folder.name}\n// Patch: region0 {folder.name}\n{count}({body})\n")


def test_jets_and_a_rotation_have_their_signs_and_sizes_on_uneven_faces(tmp_path):
    top, bottom = 85 + 10 * np.linspace(0, 1, 41) ** 1.5, np.array([265, 268, 275])
    write_arc(tmp_path / "top", top)
    write_arc(tmp_path / "bottom", bottom)
    jets = {"kind": "jets", "groups": ["top", "bottom"], "centre": [0, 0]}
    inputs = [jets, {"kind": "rotation", "groups": ["top"], "centre": [0, 0]}]
    velocities = Velocities({"dimension": 2, "inputs": inputs}, tmp_path)
    blown = velocities.at(np.array([0.5, 0]))
    for name, angles, flux in (("top", top, 0.5), ("bottom", bottom, -0.5)):
        chords = np.diff(np.exp(1j * np.radians(angles)))
        assert blown[name][:, 0] @ chords.imag - blown[name][:, 1] @ chords.real == pytest.approx(flux)
    assert blown["top"][:, 1].max() == pytest.approx(0.5 * np.pi / 2 / np.radians(10), rel=0.005)
    turned = velocities.at(np.array([0, 2.0]))
    assert turned["top"][:, 0] == pytest.approx(-2, rel=0.005) and not turned["bottom"].any()


def test_the_export_carries_the_verdict_and_replaces_only_its_own_copy_of_the_rig(tmp_path):
    source = saved_rig(tmp_path / "rig.npz")
    for _ in range(2):
        functions, script, copy = export(source, tmp_path / "case.1", format="openfoam").files
    assert all(
        "Verdict: improves" in path.read_text() and "It wins" in path.read_text() for path in (functions, script)
    )
    assert "folder of an OpenFOAM case" in python(script, "pimpleFoam", cwd=tmp_path, expect=2).stderr
    shutil.copy(source, copy)
    with pytest.raises(InputError, match="would destroy"):
        export(source, copy.parent, format="openfoam")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"equation": "boussinesq"}, "serves the navier-stokes"),
        ({"inputs": [{"kind": "body force", "profile": ["1", "0"]}]}, "cannot apply input 1"),
        ({"sensors": [{"quantity": "moment", "groups": ["wall"]}] * 2}, "Give that output a centre"),
    ],
)
def test_what_cannot_be_coupled_is_refused_and_nothing_is_written(tmp_path, change, words):
    with pytest.raises(InputError, match=words):
        export(saved_rig(tmp_path / "rig.npz", CHANNEL | change), format="openfoam")
    assert not (tmp_path / "export").exists()


def test_no_name_can_leave_its_word_or_become_another():
    names = ["jet", "jet é", "jet è", "jet_20__e9_", "7", "_7", 'a; #calc "1" }', "../x"]
    words = list(map(patch_name, names))
    assert words[0] == "jet" and len(set(words)) == len(names) and all(map(str.isidentifier, words))


def test_the_solver_step_must_divide_the_period(tmp_path):
    rig = load_controller(saved_rig(tmp_path / "rig.npz"))
    assert timing_at(rig, 0.0833333).hold == 6
    with pytest.raises(InputError, match="divides"):
        timing_at(rig, 0.3)


@pytest.mark.parametrize(("code", "error"), [(0, InputError), (3, NumericalError)])
def test_a_solver_that_ends_without_coupling_is_no_result(tmp_path, code, error):
    with pytest.raises(error):
        run_solver(CHANNEL, tmp_path, [sys.executable, "-c", f"raise SystemExit({code})"], None)
    assert not list(tmp_path.iterdir())


@pytest.fixture
def channel(tmp_path, monkeypatch):
    """Plane Poiseuille flow in [0, 2] x [0, 1] at a viscosity of 0.1, on a mesh that is 0.2 thick."""
    monkeypatch.setenv("WM_PROJECT_DIR", "/usr/share/openfoam")
    case = shutil.copytree(ROOT / "demos/openfoam_case", tmp_path / "case")
    corners = " ".join(f"({x} {y} {z})" for z in (-0.1, 0.1) for x, y in ((0, 0), (2, 0), (2, 1), (0, 1)))
    sides = {"inlet": "0 4 7 3", "outlet": "1 2 6 5", "floor": "0 1 5 4", "roof": "3 7 6 2"}
    patches = " ".join(f"{name} {{ type patch; faces (({face})); }}" for name, face in sides.items())
    conditions = 'boundaryField {{ outlet {{ {} }} sides {{ type empty; }} ".*" {{ {} }} }}'
    free, zero = "type zeroGradient;", "type fixedValue; value uniform"
    bodies = {
        "system/blockMeshDict": f"vertices ({corners}); blocks (hex (0 1 2 3 4 5 6 7) (20 30 1) simpleGrading (1 1 1));"
        f" edges (); boundary ({patches}); defaultPatch {{ name sides; type empty; }}",
        "system/controlDict": "startFrom latestTime; stopAt endTime; endTime 3; deltaT 0.01; writeControl runTime;"
        ' writeInterval 3; writePrecision 12; functions {\n#includeIfPresent "../rig/rigFunctions"\n}',
        "constant/transportProperties": "transportModel Newtonian; nu 0.1;",
        "0/U": "dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0); "
        + conditions.format(free, f"{zero} (0 0 0);"),
        "0/p": "dimensions [0 2 -2 0 0 0 0]; internalField uniform 0; " + conditions.format(f"{zero} 0;", free),
    }
    for name, body in bodies.items():
        kind = {"0/U": "volVectorField", "0/p": "volScalarField"}.get(name, "dictionary")
        header = f"FoamFile {{ version 2.0; format ascii; class {kind}; object {name.split('/')[1]}; }}"
        (case / name).write_text(f"{header}\n{body}\n")
    execute("blockMesh", cwd=case)
    (case / "rig").mkdir()
    return case


def readings_under(case, wiring, u, command=("pimpleFoam",)):
    (case / "rig/rigFunctions").write_text(dictionary(wiring, "A channel", []))
    seen = []
    run_solver(wiring, case, command, lambda t, readings: seen.append(readings) or np.array([u]))
    return seen[-1]


@pytest.mark.slow
@pytest.mark.parametrize(("level", "pressure"), [("outflow", 1.8), ("mean", 0.6)])
def test_every_kind_of_sensor_reads_poiseuille_flow(channel, level, pressure):
    """u = 6 y (1 - y) and p = 1.2 (2 - x). The tap lies just beyond the roof."""
    more = [
        {"quantity": "force", "groups": ["floor", "roof"], "direction": [1, 0], "scale": 0.5},
        {"quantity": "force", "groups": ["roof"], "direction": [0, 1]},
        {"quantity": "moment", "groups": ["roof"], "centre": [0, 2]},
        {"quantity": "volume flux", "groups": ["outlet"]},
    ]
    wiring = CHANNEL | {"pressure_level": level, "sensors": CHANNEL["sensors"] + more}
    exact = [1.5, pressure, 1.2, 2.4, 1.6 + 1.2, -1]
    assert readings_under(channel, wiring, 4.0) == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"sensors": [{"quantity": "pressure", "position": [0.5, 1.1]}]}, "outside OpenFOAM's mesh"),
        ({"inputs": [{"kind": "rotation", "groups": ["wheel"]}]}, "no patch or group of patches wheel"),
    ],
)
def test_a_mesh_that_does_not_fit_the_rig_is_named(channel, change, words):
    with pytest.raises(InputError, match=words):
        readings_under(channel, CHANNEL | change, 0.0)


@pytest.mark.slow
def test_the_exported_script_runs_the_rig_through_its_actuator(channel, tmp_path):
    inflow = {"kind": "velocity", "groups": ["inlet"], "profile": ["0.6*y*(1 - y)", "0"], "added_to": ["0.1", "0"]}
    sensors = [CHANNEL["sensors"][0], {"quantity": "volume flux", "groups": ["inlet"]}]
    source = saved_rig(tmp_path / "rig.npz", CHANNEL | {"inputs": [inflow], "sensors": sensors}, lag=0.4, gain=0.8)
    export(source, channel / "rig", format="openfoam")
    python("rig/couple.py", "pimpleFoam", cwd=channel, timeout=120)
    t, u, *readings, _ = np.loadtxt(channel / "postProcessing/rig.csv", delimiter=",", skiprows=1).T
    loop = load_controller(source).start()
    commands = np.repeat([loop.step(row)[0] for row in np.transpose(readings)[::50]], 50)
    assert len(t) == 300 and np.abs(commands).max() > 1e-3
    # 0.2 du/dt = 0.8 command - u, by the trapezoidal rule, and the inlet carries that u in the next step.
    slope = (0.8 * (commands[1:] + commands[:-1]) - u[1:] - u[:-1]) / 2 / 0.2
    assert np.diff(u) / 0.01 == pytest.approx(slope, abs=0.02 * np.abs(slope).max())
    assert readings[1][1:] == pytest.approx(0.1 + 0.1 * u[:-1], abs=1e-3 * np.abs(u).max())
