import ctypes
import json
import runpy
import sys
from copy import copy

import numpy as np
import pytest
from processes import execute, python, spod
from scipy.io import loadmat

from spod_fenicsx.errors import InputError
from spod_fenicsx.exporters.exporting import export
from spod_fenicsx.exporters.operators import state_space
from spod_fenicsx.storage import FORMAT_VERSION

MU = np.array([-0.4, 0.7])
STRICT = ("-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2")


def compiled(path, name):
    execute("cc", *STRICT, "-shared", "-fPIC", path, "-o", path.with_suffix(".so"))
    function = getattr(ctypes.CDLL(str(path.with_suffix(".so"))), name)
    function.argtypes = [ctypes.c_void_p, ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p]

    def control(y, t, mu):
        u = np.empty(2)
        if function(y.ctypes.data, t, None if mu is None else mu.ctypes.data, u.ctypes.data):
            raise ValueError
        return u

    return control


@pytest.mark.parametrize("name", ["tt", "lqr-reference"])
def test_c_and_python_equal_the_controller(run, controllers, name):
    controller, generator = controllers[name], np.random.default_rng(2)
    *_, c_file, python_file = export(run, controller=name, mu=MU).files
    copies = (
        compiled(c_file, f"spod_{name.replace('-', '_')}_control"),
        runpy.run_path(python_file)["control"],
    )
    seen, inside = [], []
    for size in np.geomspace(0.01, 30, 200):
        y, t = size * generator.standard_normal(9), generator.uniform(0, 3)
        mu = size * generator.standard_normal(2) if name == "tt" else MU
        seen.append(controller(y, t, mu))
        for control in copies:
            np.testing.assert_allclose(control(y, t, mu), seen[-1], rtol=0, atol=1e-12)
        x = np.r_[1, t if t < 2 else 1, mu, controller.measurement(y, mu)]
        inside.append(np.abs(controllers["tt"].train.coordinates @ x).max() < 1)
    assert 0.05 < np.mean(inside) < 0.95
    assert 0.05 < np.isin(seen, [-2, 1, 3]).mean() < 0.6
    for control in copies:
        expected = controller(y / 100, 0.5, None if name == "tt" else MU)
        np.testing.assert_allclose(control(y / 100, 0.5, None), expected, rtol=0, atol=1e-12)
        for arguments in ((y * np.nan, 0.0, MU), (y, np.inf, MU)):
            with pytest.raises(ValueError):
                control(*arguments)


def test_names_and_flags_stay_inside_comments(tmp_path, controllers):
    controller = copy(controllers["tt"])
    controller.info = {"flags": ["diverged twice", '*/ #error ??/ \\\nraise SystemExit """ $x é']}
    controller.save(source := tmp_path / '9 "odd"\nname*.npz')
    result = export(source)
    assert any("diverged twice" in note for note in result.notes)
    assert all("diverged twice" in path.read_text() for path in result.files)
    y = np.ones(9)
    for control in (
        compiled(result.files[0], "spod_9_odd_name_control"),
        runpy.run_path(result.files[1])["control"],
    ):
        np.testing.assert_allclose(control(y, 0.0, MU), controller(y, 0.0, MU), atol=1e-12)


@pytest.mark.parametrize(("suffix", "load"), [("npz", np.load), ("mat", lambda path: loadmat(path, squeeze_me=True))])
def test_operators_rebuild_the_model_at_any_mu(run, forced, suffix, load):
    (path,) = export(run / "model.npz", run / f"out.{suffix}", mu="-0.4,0.7").files
    o = dict(load(path))
    generator = np.random.default_rng(3)
    z, u, other = generator.standard_normal(4), generator.standard_normal(2), generator.standard_normal(3)
    other[0] = 1
    moved = {name: o[f"{name}_mu"] @ other for name in "fCBqrc"}
    moved |= {name: moved[name] @ other for name in "fc"}
    for given, b in ((np.r_[1, MU], o), (other, o | moved)):
        w = np.r_[given, z, u]
        slope = b["f"] + (b["A"] + b["C"]) @ z + b["B"] @ u + b["F"] @ z @ z + b["F_yu"] @ u @ z + b["F_uu"] @ u @ u
        cost = z @ b["Q"] @ z + 2 * z @ b["N"] @ u + u @ b["R"] @ u + 2 * b["q"] @ z + 2 * b["r"] @ u + b["c"]
        np.testing.assert_allclose(slope, forced.dynamics @ w @ w, atol=1e-13)
        assert cost == pytest.approx(w @ forced.cost @ w, rel=1e-13)
    assert o["format_version"] == FORMAT_VERSION
    assert np.array_equal(o["basis"], forced.basis) and np.array_equal(o["lifting"], forced.lifting)


def test_linearisation_is_the_derivative_at_a_steady_state(run, forced):
    module = runpy.run_path(export(run, format="control", mu=MU).files[0])
    w = np.r_[1, MU, module["z_steady"], module["u_steady"]]
    assert np.abs(forced.dynamics @ w @ w).max() < 1e-10
    differences = [
        (forced.dynamics @ (w + e) @ (w + e) - forced.dynamics @ (w - e) @ (w - e)) / 2 for e in np.eye(9)[3:]
    ]
    for system in (module["system"], state_space(forced, MU)):
        np.testing.assert_allclose(np.hstack([system.A, system.B]), np.transpose(differences), atol=1e-12)


def test_a_missing_extra_is_named(forced, monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(InputError, match="Install control"):
        state_space(forced)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("nowhere", {}),
        ("controllers", {}),
        (".", {"controller": "sdre"}),
        (".", {"controller": "../model"}),
        (".", {"format": "fortran"}),
        (".", {"format": "c", "output": "a.mat"}),
        (".", {"output": "model.npz"}),
        (".", {"mu": "1,2,3"}),
        ("model.npz", {"format": "c"}),
        ("controllers/tt.npz", {"format": "mat"}),
        ("controllers/sdre.npz", {}),
    ],
)
def test_bad_requests_write_nothing(run, monkeypatch, source, options):
    monkeypatch.chdir(run)
    before = {path: path.read_bytes() for path in run.rglob("*.*")}
    with pytest.raises(InputError):
        export(source, **options)
    assert {path: path.read_bytes() for path in run.rglob("*.*")} == before


@pytest.mark.slow
def test_the_command_under_mpirun(run):
    answer = json.loads(spod("export", run, "--mu=-1,0.5", "--json", ranks=2, timeout=120).stdout)
    assert sorted(answer["files"] + answer["headers"]) == sorted(map(str, (run / "export").iterdir()))
    assert len(answer["files"]) == 7
    assert any("[-1.0, 0.5]" in note for note in answer["notes"])
    assert "Traceback" not in spod("export", run / "nowhere", ranks=2, expect=2, timeout=120).stderr


def test_the_command_needs_no_solver_stack(run):
    blocked = "import sys; sys.modules.update(dict.fromkeys(['mpi4py', 'petsc4py', 'dolfinx', 'gmsh', 'control']))"
    python("-c", f"{blocked}; from spod_fenicsx.cli import main; main()", "export", run, "-o", run / "law.py")
    alone = "import sys, law; law.control([0] * 9); assert not {'scipy', 'spod_fenicsx'} & set(sys.modules)"
    python("-c", alone, cwd=run)
