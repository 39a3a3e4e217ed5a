import json

import numpy as np
import pytest
from processes import spod
from toy import flags

from spod_fenicsx import FullModel, load_case
from spod_fenicsx.analysis.convergence import check_convergence
from spod_fenicsx.analysis.refinement import refined_case

# With zero on all sides, the leading eigenvalue is growth - 2 pi^2 viscosity.
EXACT = 0.3


def plate(domain):
    from ufl import grad, inner

    from spod_fenicsx import Dirichlet, Equation

    return Equation(
        mass=lambda y, v: y * v * domain.dx,
        dynamics=lambda y, v: ((EXACT + 0.2 * np.pi**2) * y * v - 0.1 * inner(grad(y), grad(v))) * domain.dx,
        cost=lambda y, v: y * v * domain.dx,
        dirichlet=[Dirichlet(["left", "right", "top", "bottom"])],
    )


def checked(size, steps):
    case = {
        "equation": "custom",
        "mesh": {"file": "builtin:square.geo", "size": size},
        "time": {"end": 10, "steps": steps},
    }
    with FullModel(load_case(case), equation=plate) as full:
        return check_convergence(full, with_run=False)


def test_a_coarse_mesh_is_rejected_and_the_advice_leads_to_one_that_is_right():
    size, found = 0.2, checked(0.2, 50)
    assert not found["converged"] and found["growth_rate"][0] < found["growth_rate"][1] < EXACT
    assert "time.steps" not in found["advice"]
    for _ in range(2):
        size = size if found["converged"] else float(found["advice"].split("mesh.size = ")[1].split(",")[0])
        found = checked(size, 50)
    assert found["converged"] and found["growth_rate"][0] == pytest.approx(EXACT, rel=0.2)


def test_a_long_step_is_told_from_a_coarse_mesh():
    found = checked(0.06, 5)
    assert not found["converged"] and "time.steps = " in found["advice"] and "mesh.size" not in found["advice"]


def test_a_finished_mesh_has_its_edges_halved_and_commands_keep_their_period():
    with FullModel(load_case("step")) as full:
        refined = refined_case(full)
    assert (refined.mesh.refine, refined.time.steps, refined.control.period) == (1, 160, 0.25)


@pytest.mark.slow
def test_the_command_also_compares_a_run(tmp_path):
    settings = flags({"mesh.size": 0.25, "growth": 0.02, "time.steps": 20})
    found = json.loads(spod("check", "burgers", "--convergence", "--json", *settings, cwd=tmp_path).stdout)[
        "convergence"
    ]
    assert found["growth_rate"] == pytest.approx([0.02, 0.02]) and found["frequency"] == [0, 0] and found["converged"]
    assert "mean running cost" in [each["name"] for each in found["comparisons"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "converged"),
    [
        ("jet-cylinder", {"mesh.size": 0.1}, False),
        *((name, {}, True) for name in ("jet-cylinder", "cylinder", "pinball")),
    ],
)
def test_the_built_in_wakes_pass_and_a_mesh_that_is_too_stable_does_not(name, changes, converged):
    with FullModel(load_case(name, changes)) as full:
        assert check_convergence(full, with_run=True)["converged"] == converged
