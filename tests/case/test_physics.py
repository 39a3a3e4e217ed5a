import tomllib

import numpy as np
import pytest
from physics_cases import CHANNEL, LAYER

from spod_fenicsx import InputError, load_case
from spod_fenicsx.case import Expression, dump_case


@pytest.mark.parametrize("source", [CHANNEL, LAYER, "jet-cylinder", "pinball"])
def test_outputs_and_the_output_table_live_side_by_side(source):
    case = load_case(source, ["output.fields=vtx", "output.0.scale=7", "cost.rate_weight=2"])
    assert (case.output.fields, case.outputs[0].scale) == ("vtx", 7)
    assert load_case(tomllib.loads(dump_case(case))).model_dump() == case.model_dump()


def test_a_list_of_outputs_may_hold_the_fields():
    case = load_case(LAYER | {"output": [*LAYER["output"], {"fields": "xdmf"}]}, ["cost.outputs.tap=3"])
    assert (case.output.fields, len(case.outputs), case.cost.outputs["tap"]) == ("xdmf", 3, 3)


def test_the_viscosity_scales_at_every_mu():
    assert load_case(CHANNEL).with_viscosity_times(0.9).viscosity_terms() == pytest.approx([0.09, 0.027, 0])
    assert load_case(LAYER).with_viscosity_times(0.9).viscosity == pytest.approx(0.09)


def test_any_real_number_may_be_a_constant_expression():
    case = load_case(LAYER, ["viscosity=1/7500", "time.end=2*pi", "buoyancy=[0, sqrt(2)]", "cost.outputs.heat=-1/3"])
    assert (case.viscosity, case.time.end, case.buoyancy) == (1 / 7500, 2 * np.pi, (0, np.sqrt(2)))
    assert case.cost.outputs["heat"] == -1 / 3


def test_a_custom_equation_is_told_of_coefficients_that_it_does_not_get():
    with pytest.warns(UserWarning, match="viscosity has no effect"):
        load_case("burgers", {"equation": "custom", "boundary": None})


def test_and_and_or():
    values = Expression("x < 0 or x > 1 and x < 3", ["x"])(x=np.array([-1, 0.5, 2, 4]))
    assert values.tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("viscosity=0.1/(2 + mu1)", "not affine"),
        ("viscosity=0.1 + 0.01*mu1*mu2", "not affine"),
        ("viscosity=0.1 + 0.01*mu", "mu1, mu2"),
        ("viscosity=0.1 + 0.01*mu1*x", "unknown name"),
        ("viscosity=0.1 + 0.01*mu3", "at least 3"),
        ("viscosity=0.1 + 0.06*mu1 - 0.06*mu2", "falls to -0.02"),
        ("parameters.distribution=normal", "falls to"),
        ("load=[0, sin(mu1)]", "not affine"),
        ("boundary.1.where=y > 0.9", "exactly one of group and where"),
        ("boundary.1.outflow=true", "outflow and slip"),
        ("boundary.1.temperature=1", "boussinesq"),
        ("actuator.1.jets.groups=[top, first]", "Take that out of boundary.1"),
        ("actuator.1.jets.groups=[first, second, belt]", "one or two groups"),
        ("actuator.0.rotation.group=belt", "exactly one of force"),
        ("output.0.pressure=[0, 0]", "'drag' needs exactly one"),
        ("output.1.name=drag", "Two outputs"),
        ("output.1.name=<b>", "not a name"),
        ("output.0.force.grup=top", "Did you mean outputs.0.force.group"),
        ("cost.squares.lifts=1", "Did you mean 'lift'"),
        ("cost.state=none", "cost.where"),
        ("output.5.flux.component=0", "has no component"),
        ("sensors.outputs=[tap, drag, tap]", "'tap' more than once"),
        ("sensors={outputs = ['tap'], wall = 'top'}", "Set sensors.count"),
        ("equation=custom", "boundary.0.velocity has no effect"),
        ("viscosity=1/0", "should be a number"),
    ],
)
@pytest.mark.filterwarnings("ignore:viscosity has no effect")
def test_refusals_name_the_cause(setting, words):
    with pytest.raises(InputError, match=words):
        load_case(CHANNEL, [setting])
