"""The FMU against FMI 2.0, and the C sources against other compilers' rules. The rig is a released one."""

import re
import shutil
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Slave, fmi2CallbackFunctions, fmi2CallbackLoggerTYPE
from processes import ROOT, execute

from spod_fenicsx import export, load_controller
from spod_fenicsx.feedback.estimation.predictive import Predictive

RIG = ROOT / "tests/fixtures/format-2/run/controllers/rig.npz"
PERIOD, READINGS, CONTROL = 0.5, [0, 1], [2]
HEADERS = Path(fmpy.__file__).parent / "c-code"
STRICT = ("-pedantic", "-Wall", "-Wextra", "-Werror")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    home = tmp_path_factory.mktemp("unit")
    return Path(fmpy.extract(export(RIG, home / "rig.fmu").files[0], home / "unit"))


def started(folder, **options):
    description = fmpy.read_model_description(folder)
    unit = FMU2Slave(guid=description.guid, unzipDirectory=folder, modelIdentifier="spod_rig", instanceName="a")
    unit.instantiate(**options)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    return unit


def signal(periods):
    return [0.05 + 0.002 * np.sin(3 * periods), 0.05 + 0.002 * np.cos(2 * periods)]


@pytest.mark.parametrize(
    "pattern", [(1 - 1e-7, 1e-7), (1e-7, 1 - 1e-7), (0.3333334,) * 3, (0.333333,) * 3, (0.1,) * 10, (0, 1, 0)]
)
def test_however_a_period_is_cut_up_the_control_is_the_same(folder, pattern):
    unit, loop, t = started(folder), load_controller(RIG).start(), 0.0
    for k in range(12):
        expected = loop.step(signal(k))
        for part, step in enumerate(pattern):
            unit.setReal(READINGS, signal(k + sum(pattern[:part])))
            unit.doStep(t * PERIOD, step * PERIOD)
            t += step
            assert not step or unit.getReal(CONTROL) == pytest.approx(expected, abs=1e-9)
    unit.freeInstance()


def test_steps_of_any_length_call_the_rig_at_each_multiple_of_its_period(folder):
    unit, loop, t, calls = started(folder), load_controller(RIG).start(), 0.0, 0
    for step in np.random.default_rng(0).exponential(0.8, 40):
        unit.setReal(READINGS, signal(t))
        unit.doStep(t * PERIOD, step * PERIOD)
        while calls < t + step:
            expected, calls = loop.step(signal(t)), calls + 1
        t += step
        assert unit.getReal(CONTROL) == pytest.approx(expected, abs=1e-9)
    unit.freeInstance()


@pytest.mark.parametrize(("stop", "interval"), [(0.77, None), (13.0, None), (4000.0, None), (5.0, 0.35), (5.0, 1.2)])
def test_fmpy_simulates_to_any_stop_time(folder, stop, interval):
    assert fmpy.simulate_fmu(folder, stop_time=stop, output_interval=interval)["time"][-1] == pytest.approx(stop, 0.05)


def test_it_logs_only_when_asked_and_under_its_declared_category(folder):
    callbacks, heard = fmi2CallbackFunctions(), []
    callbacks.logger = fmi2CallbackLoggerTYPE(lambda _, name, status, category, text: heard.append(category.decode()))
    unit = started(folder, callbacks=callbacks, loggingOn=False)
    declared = [category.name for category in fmpy.read_model_description(folder).logCategories]
    for on in (None, True, False):
        if on is not None:
            unit.setDebugLogging(on, declared)
        with pytest.raises(FMICallException):
            unit.getReal([99])
    unit.freeInstance()
    assert heard == declared


def test_the_sources_build_as_one_file_with_the_standards_headers_and_run(folder, tmp_path):
    """FMPy's header drops the prefix, as one for a shared library must. The standard's own applies it."""
    copy = shutil.copytree(folder, tmp_path / "unit")
    names = fmpy.read_model_description(copy).buildConfigurations[0].sourceFileSets[0].sourceFiles
    standard = shutil.copytree(HEADERS, tmp_path / "standard") / "fmi2Functions.h"
    prefixing = "#define GLUED(a, b) a##b\n#define JOINED(a, b) GLUED(a, b)\n"
    prefixing += "#define fmi2FullName(name) JOINED(FMI2_FUNCTION_PREFIX, name)"
    standard.write_text(standard.read_text().replace("#define fmi2FullName(name) name", prefixing))

    def build(order, *options):
        (copy / "sources/all.c").write_text("".join(f'#include "{name}"\n' for name in order))
        execute("cc", *STRICT, *options, "all.c", cwd=copy / "sources")

    build(names, "-std=c99", "-c", "-I", standard.parent)
    symbols = execute("nm", "-g", "--defined-only", copy / "sources/all.o").stdout.split()[2::3]
    assert len(symbols) == 34 + 2 and all(name.startswith("spod_rig_") for name in symbols)
    build(names[::-1], "-shared", "-fPIC", "-I", HEADERS, "-o", next(copy.glob("binaries/*/*")))
    unit = started(copy)
    unit.setReal(READINGS, signal(0))
    unit.doStep(0, PERIOD)
    assert unit.getReal(CONTROL) == pytest.approx(load_controller(RIG).start().step(signal(0)), abs=1e-9)
    unit.freeInstance()
    execute("c++", *STRICT, "-fsyntax-only", "-x", "c++", "-I", HEADERS, *names, cwd=copy / "sources")


def test_a_predictive_rig_compiles_as_cpp(tmp_path):
    rig = load_controller(RIG)
    rig.inner = Predictive(np.zeros((4, 1)), np.eye(4), np.eye(3), horizon=5, interval=2)
    rig.save(tmp_path / "rig.npz")
    execute("c++", *STRICT, "-fsyntax-only", "-x", "c++", export(tmp_path / "rig.npz").files[0])


def test_sensor_names_that_differ_only_in_accents_stay_apart(tmp_path):
    rig, names = load_controller(RIG), ["pression_é", "pression_è"]
    sensors = [{"name": name, "quantity": "functional"} for name in names]
    rig.info["description"] = {"equation": "custom", "sensors": sensors, "inputs": [{}]}
    rig.save(source := tmp_path / "rig.npz")
    code, unit = export(source), export(source, format="fmu")
    assert re.findall(r'readings\[\d\]: "(\w+)"', code.headers[0].read_text(encoding="utf-8")) == names
    variables = fmpy.read_model_description(unit.files[0]).modelVariables
    assert [variable.description.split('"')[1] for variable in variables[:2]] == names
