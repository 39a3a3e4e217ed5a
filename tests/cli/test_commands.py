import json
import math
import re

import pytest
from processes import python, spod
from toy import COS, TINY_BURGERS, flags

from spod_fenicsx import load_case
from spod_fenicsx.case import builtin_names


def test_help_loads_no_numerics():
    script = "import sys, spod_fenicsx.cli; print(sorted({'numpy', 'pydantic', 'mpi4py'} & set(sys.modules)))"
    assert python("-c", script).stdout.strip() == "[]"
    assert all(name in spod("--help").stdout for name in ("run", "export"))


def test_help_names_every_built_in_case():
    assert {"step", "step-3d"} <= set(builtin_names()) <= set(re.findall(r"[\w-]+", spod("--help").stdout))


def test_init_prints_the_case_once(tmp_path):
    (tmp_path / "my.toml").write_text(spod("init", "cylinder", ranks=2).stdout)
    assert load_case(tmp_path / "my.toml") == load_case("cylinder")


def test_json_is_all_that_reaches_stdout_even_from_petsc_and_two_ranks():
    done = spod(
        "optimize",
        "burgers",
        "--set",
        f"initial.mean={COS}",
        "--set",
        'solver.petsc={snes_monitor=""}',
        "--json",
        ranks=2,
    )
    answer = json.loads(done.stdout)
    assert answer.keys() == {"cost", "seconds", "iterations", "gradient_norm", "converged"}
    assert answer["cost"] == pytest.approx(0.043929815, rel=1e-7)
    assert "SNES Function norm" in done.stderr


@pytest.mark.slow
def test_stability_gives_the_spectrum_of_the_heat_equation_and_a_picture(tmp_path):
    answer = json.loads(spod("stability", "burgers-unstable", "--count", 4, "--json", cwd=tmp_path, ranks=2).stdout)
    exact = [0.2 - 0.02 * math.pi**2 * waves for waves in (0, 1, 1, 2)]
    assert answer["eigenvalues"] == [pytest.approx([value, 0], abs=4e-3) for value in exact]
    assert (tmp_path / answer["picture"]).read_bytes().startswith(b"\x89PNG")


def test_a_negative_mu_is_a_value_and_not_an_option():
    costs = [
        json.loads(spod("simulate", "burgers", *flags(TINY_BURGERS | {"parameters.count": 2}), *mu, "--json").stdout)[
            "cost"
        ]
        for mu in (["--mu=-0.5,1"], ["--mu", "-0.5,1"])
    ]
    assert costs[0] == costs[1]


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["simulate", "burgers", "--set", "viscosty=1"], 2, "Did you mean"),
        pytest.param(["simulate", "burgers", "--mu=1,2"], 2, "64", marks=pytest.mark.slow),
        (["simulate", "burgers", "--frobnicate"], 2, "frobnicate"),
        (["run", "step", "--set", "boundary.0.group=inflow"], 2, "outlet"),
        (["run", "burgers", "--ranks-per-sample", "3"], 2, "divide"),
        (
            ["optimize", "burgers", *flags(TINY_BURGERS | {"initial.mean": COS, "solver.max_iterations": 1})],
            1,
            "did not converge",
        ),
    ],
)
def test_a_failure_is_one_message_on_two_ranks(tmp_path, arguments, code, words):
    done = spod(*arguments, ranks=2, expect=code, cwd=tmp_path, timeout=120)
    assert done.stderr.count(words) == 1
    assert "Traceback" not in done.stderr
    assert done.stdout == ""
