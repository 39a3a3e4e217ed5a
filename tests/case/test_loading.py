import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spod_fenicsx.case import (
    builtin_names,
    builtin_text,
    check_memory,
    dump_case,
    evaluate_profile,
    load_case,
    mesh_path,
)
from spod_fenicsx.case.messages import KEYS
from spod_fenicsx.errors import InputError


@pytest.mark.parametrize("name", builtin_names())
def test_builtin_cases_survive_init_and_dump(name, tmp_path):
    case = load_case(name)
    assert mesh_path(case.mesh).is_file()
    for text in (builtin_text(name), dump_case(case)):
        (tmp_path / "case.toml").write_text(text)
        assert load_case(tmp_path / "case.toml") == case
    assert load_case(case) == load_case(case.model_dump()) == case


@pytest.mark.parametrize("name", ["burgers", "step"])
def test_commented_keys_work_when_uncommented(name):
    text = re.sub(r"(?m)^# (\[\w+\]$|\w+ = )", r"\1", builtin_text(name))
    assert load_case(tomllib.loads(text)).sensors.count in (5, 6)


def test_burgers_modes_are_in_the_order_of_the_paper():
    case = load_case("burgers")
    x, y = points = np.random.default_rng(0).random((2, 5))
    for i, j in np.ndindex(8, 8):
        mode = evaluate_profile(case.initial.parameter_mode, points.T, k=i + 1 + 8 * j)
        expected = np.cos((i + 1) * np.pi * x) * np.cos((j + 1) * np.pi * y) / (i + j + 2) ** 4
        np.testing.assert_allclose(mode[:, 0], expected)
    unstable, grown = load_case("burgers-unstable"), load_case("burgers", ["growth=0.2"])
    assert unstable.model_dump(exclude={"basis", "feedback"}) == grown.model_dump(exclude={"basis", "feedback"})


def test_defaults_depend_on_the_equation():
    step = load_case("step")
    burgers = load_case("burgers", ["sampling=none", "basis=none"])
    assert (step.sampling.count, step.basis.size, step.solver.tolerance) == (4, 60, 5e-7)
    assert (burgers.sampling.count, burgers.basis.size, burgers.solver.tolerance) == (20, 20, 1e-10)


def test_a_custom_equation_needs_only_a_mesh_and_a_time():
    data = {"equation": "custom", "mesh": {"file": Path("a.msh")}, "time": {"end": 1, "steps": np.int64(2)}}
    case = load_case(data, {"control.lower": np.array([-1, -2])})
    assert (case.mesh.file, case.control.lower) == (str(Path.cwd() / "a.msh"), (-1, -2))
    assert load_case(tomllib.loads(dump_case(case))) == case
    assert "control" not in data


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_accented_paths(tmp_path, encoding, newline):
    mesh = tmp_path / "mes données" / "carré 1.msh"
    mesh.parent.mkdir()
    mesh.touch()
    text = builtin_text("step").replace('"builtin:step.msh"', r"'mes données\carré 1.msh'")
    (tmp_path / "é.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert load_case(tmp_path / "é.toml") == load_case("step", {"mesh.file": mesh})


def test_paths_of_overrides_start_at_the_working_directory(tmp_path, monkeypatch):
    (tmp_path / "cases").mkdir()
    (tmp_path / "cases/a.toml").write_text(builtin_text("step").replace("builtin:", "../"))
    monkeypatch.chdir(tmp_path)
    case = load_case("cases/a.toml", ["sampling.controller=tt.npz"])
    assert case.mesh.file == str(tmp_path / "step.msh")
    assert (case.sampling.control, case.sampling.controller) == ("file", str(tmp_path / "tt.npz"))
    assert load_case(case, ["sampling.controller=none"]).sampling.control == "optimal"
    with pytest.raises(InputError):
        mesh_path(case.mesh)


@pytest.mark.parametrize(
    "override",
    [
        *["equation=Navier_Stokes", "cost.state=ENSTROPHY", "time.scheme=Implicit Euler", "time.end=20"],
        *["time.steps=80.0", "viscosity = 2e-3", "boundary.1.velocity=[0, 0]", "boundary.1.group=[wall]"],
        *["boundary.0.velocity=[4*y*(1 - y), 0]", "boundary.0.velocity.1=0", "basis.size=None"],
    ],
)
def test_other_spellings_give_the_same_case(override):
    assert load_case("step", [override]) == load_case("step")


def test_overrides():
    case = load_case(
        "burgers",
        [
            *["initial.mean=max(x, y)^2", "control.lower=-1", "feedback.controllers=LQR,tt"],
            *["boundary.1.group=3", "boundary.1.control_modes=[1, x]", "sampling.control=none"],
            *["solver.petsc.mat_mumps_icntl_14=40", "solver.petsc.ksp_view=true"],
        ],
    )
    assert (case.initial.mean, case.control.lower) == (("max(x, y)^2",), (-1.0,))
    assert (case.feedback.controllers, case.sampling.control) == (("lqr", "tt"), "none")
    assert (case.boundary[1].group, case.boundary[1].control_modes) == ((3,), (("1",), ("x",)))
    assert case.solver.petsc == {"mat_mumps_icntl_14": "40", "ksp_view": "true"}
    assert load_case(tomllib.loads(dump_case(case))) == case
    assert load_case(case, ["boundary.0=none"]).boundary == case.boundary[1:]


def test_size_and_tolerance_displace_each_other_unless_both_are_set():
    by_tolerance = load_case("burgers", ["basis.tolerance=1e-3"])
    assert by_tolerance.basis.size is None
    assert load_case(by_tolerance, {"basis.size": 5}).basis.tolerance is None
    both = load_case("burgers", ["basis.size=5", "basis.tolerance=1e-3"]).basis
    assert (both.size, both.tolerance) == (5, 1e-3)


@pytest.mark.parametrize(
    ("name", "overrides", "named"),
    [
        ("stpe", "", "step"),
        ("step", "viscocity=1", "viscosity"),
        ("step", "steps=1", "time.steps"),
        ("step", "basis.sise=none", "basis.size"),
        ("step", "time={end=1,stpes=2}", "time.steps"),
        ("step", "parameters.distribution=nromal", "normal"),
        ("step", "feedback.controllers=[traking]", "tracking"),
        ("step", "viscosity", "viscosity"),
        *[("step", f"viscosity={bad}", "viscosity") for bad in ("nan", "NaN", "inf", -1, 0, "true", "0,5", "none")],
        ("step", "time.steps=2.5", "time.steps"),
        ("step", "time.steps=1e9", "GB"),
        ("step", "basis.size=100000", "GB"),
        ("step", "format_version=99;cost={novelty=1}", "version"),
        ("step", "growth=0.2", "growth"),
        ("step", "mesh.size=0.1", "mesh.size"),
        ("step", "basis.interpolation_points=5", "interpolation_points"),
        ("step", "boundary.0.velocity=1", "boundary.0.velocity"),
        ("step", "boundary.0.velocity=[k,0]", "boundary.0.velocity"),
        ("step", "boundary.0.outflow=true", "boundary.0"),
        ("step", "boundary.3.outflow=false", "boundary.3"),
        ("step", "boundary.3.parameter_mode=[k,0]", "boundary.3"),
        ("step", "boundary.9.outflow=true", "boundary"),
        ("step", "boundary.1.group=inlet", "inlet"),
        ("step", "boundary.2.control_modes=[1,0]", "control_modes"),
        ("step", "control.lower=[0,2];control.upper=1", "control.lower"),
        ("step", "control.upper=[1,1,1]", "control.upper"),
        ("step", "parameters.count=none", "parameters.count"),
        ("step", "sampling.control=file", "sampling.controller"),
        ("step", "sampling.control=sdre;sampling.controller=a.npz", "sampling.controller"),
        ("burgers", "cost.state=enstrophy", "cost.state"),
        ("burgers", "boundary.1={group='top',velocity=0}", "boundary.1"),
        ("burgers", "initial.mean=[1,0]", "initial.mean"),
        ("burgers", "initial.mean=nan", "initial.mean"),
        ("burgers", "initial.mean=9**9**9", "initial.mean"),
        ("burgers", "initial.parameter_mode=none", "parameter_mode"),
    ],
)
def test_refusals_name_the_cause(name, overrides, named):
    with pytest.raises(InputError, match=re.escape(named)):
        load_case(name, overrides.split(";") if overrides else [])


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"a = 0,5",
        b"a = '",
        b"PK\x03\x04\x00",
        b"a=" + b"[" * 10**5,
        b"a." * 10**5 + b"a=1",
        b"#" * 10**7,
    ],
    ids=range(7),
)
def test_files_that_are_no_case(tmp_path, content):
    (tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(InputError, match=r"bad\.toml"):
        load_case(tmp_path / "bad.toml")


def test_a_file_named_like_a_builtin_case_is_not_passed_over(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("step").write_text(builtin_text("burgers"))
    with pytest.raises(InputError):
        load_case("step")
    assert load_case("./step").equation == "burgers"


values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(st.sampled_from([key.replace("boundary.", "boundary.0.") for key in KEYS]), values)
def test_any_value_is_refused_or_survives_a_dump(key, value):
    try:
        case = load_case("step", {key: value})
    except InputError:
        return
    assert load_case(tomllib.loads(dump_case(case))) == case


def test_memory_estimate():
    check_memory(load_case("step"), 12_000)
    with pytest.raises(InputError, match="3,200,000 GB"):  # 4 trajectories of 1e12 x 100 doubles
        check_memory(load_case("step", ["time.steps=99"]), 10**12)


def test_the_manual_lists_every_key():
    manual = (Path(__file__).parents[2] / "docs/case.md").read_text()
    leaves = [key for key in KEYS if not any(other.startswith(f"{key}.") for other in KEYS)]
    assert [key for key in leaves if f"`{re.sub(r'^(boundary|actuator|outputs)[.]', '', key)}`" not in manual] == []


def test_a_rounded_period_or_delay_stands_for_whole_steps():
    sixths = ["time.end=10", "time.steps=60"]
    control = load_case("burgers", [*sixths, "control.period=0.333333", "control.delay=0.1667"]).control
    assert (control.period, control.delay) == pytest.approx((1 / 3, 1 / 6), rel=1e-6)
    with pytest.raises(InputError, match=r"1\.98 time steps"):
        load_case("burgers", [*sixths, "control.period=0.33"])


def test_a_built_in_cases_size_does_not_pass_to_another_mesh():
    assert load_case("jet-cylinder").mesh.size
    assert load_case("jet-cylinder", {"mesh.file": "builtin:step.msh"}).mesh.size is None
