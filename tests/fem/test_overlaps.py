"""Each boundary entry acts, or is refused. The truth is the same case, written without overlaps."""

import numpy as np
import pytest
from own_equations import heat, small_case
from physics_cases import WALL, square

from spod_fenicsx import Dirichlet, FullModel, InputError, load_case

MIDDLE, ENDS = "x < 1e-9 and 0.25 < y < 0.75", "x < 1e-9 and (y < 0.25 or y > 0.75)"
OTHERS = [{"group": ["bottom", "top"]} | WALL, {"group": "right", "outflow": True}]
INLET = {"velocity": ["16*(y - 0.25)*(0.75 - y)", 0]}
CONDITIONS = {
    "wall": WALL,
    "inlet": INLET,
    "slip": {"slip": True},
    "outflow": {"outflow": True},
    "control": {"control_modes": [["y", 0]]},
}
LAYER = {"equation": "boussinesq", "diffusivity": 0.05, "buoyancy": [0, 2]}


def prescribed(boundary, **keys):
    with FullModel(load_case(square(cells=4, boundary=boundary, **keys))) as model:
        return np.column_stack([model.boundary.dofs, model.boundary.values])


@pytest.mark.parametrize(("outer", "inner"), [(a, b) for a in CONDITIONS for b in CONDITIONS if a != b])
def test_an_entry_within_another_takes_its_place(outer, inner):
    nested = [{"group": "left"} | CONDITIONS[outer], {"where": MIDDLE} | CONDITIONS[inner]]
    apart = [{"where": ENDS} | CONDITIONS[outer], {"where": MIDDLE} | CONDITIONS[inner]]
    order = 1 if outer < inner else -1
    np.testing.assert_array_equal(prescribed(nested[::order] + OTHERS), prescribed(apart[::order] + OTHERS))


def test_a_hot_spot_within_a_cold_wall():
    spot = {"where": MIDDLE, "name": "spot", "temperature": 1}
    nested = [spot, {"group": "left", "temperature": 0} | WALL]
    apart = [spot | WALL, {"where": ENDS, "temperature": 0} | WALL]
    found = prescribed(nested + OTHERS, **LAYER)
    np.testing.assert_array_equal(found, prescribed(apart + OTHERS, **LAYER))
    assert found[:, 1].sum() == 3  # the quadratic nodes inside two edges


def test_one_jet_in_a_wall_blows_a_unit_flux():
    boundary = [{"group": "left"} | WALL, {"where": MIDDLE, "name": "slot"}, *OTHERS]
    rate = {"name": "rate", "flux": {"group": "right"}}
    case = load_case(square(cells=4, boundary=boundary, actuator={"jets": {"groups": "slot"}}, outputs=[rate]))
    with FullModel(case) as model:
        u = np.array([0.3])
        assert model.at().outputs(model.steady_state(np.zeros(0), u), u, u) == pytest.approx([-0.3])


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ([{"where": "x < 0.5 and y < 0.5"} | INLET], "boundary.0 .* and boundary.3 .* the same 2 edges"),
        ([{"where": "x < 1e-9"} | INLET], "boundary.0 .* and boundary.3 .* the same 4 edges"),
        ([{"where": MIDDLE} | INLET, {"where": ENDS, "slip": True}], "Nothing is left of boundary.0"),
    ],
)
def test_other_overlaps_are_refused_by_name(entries, words):
    with pytest.raises(InputError, match=words):
        prescribed([{"group": "left"} | WALL, *OTHERS, *entries])


def test_entries_that_agree_may_overlap():
    walls = [{"group": "left"} | WALL, *OTHERS]
    again = {"where": "x < 0.5 and y < 0.5", "velocity": ["0.0", "-0"]}
    np.testing.assert_array_equal(prescribed([*walls, again]), prescribed(walls))


def test_a_users_dirichlet_value_that_holds_nowhere_is_refused():
    dirichlet = [Dirichlet(["left", "top"]), Dirichlet("inlet", lambda x: 1 + x[1])]
    case = small_case(4, boundary={"where": MIDDLE, "name": "inlet"})
    with pytest.raises(InputError, match="'inlet' holds at no node"):
        FullModel(case, equation=lambda domain: heat(domain, dirichlet=dirichlet))
