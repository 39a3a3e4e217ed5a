import numpy as np
import pytest
import ufl
from own_equations import cubic, heat, motley, small_case

from spod_fenicsx import Dirichlet, FullModel, InputError, verify


@pytest.mark.parametrize(("equation", "inputs"), [(cubic, 1), (motley, 3)])
def test_sound_equations_have_second_order_remainders(equation, inputs):
    summary = verify(small_case(parameters={"count": 1, "scale": 0.1}, initial={"mean": "x - y"}), equation)
    assert (summary["projection"], summary["dofs"], summary["inputs"]) == ("DEIM", 16, inputs)
    assert summary["jacobian_order"] == pytest.approx(2, abs=0.2)
    assert summary["gradient_order"] == pytest.approx(2, abs=0.2)


def test_linear_dynamics_leave_no_remainder_and_bounds_do_not_matter():
    summary = verify(small_case(control={"lower": 0, "upper": 1e-6}), heat)
    assert (summary["projection"], summary["jacobian_order"]) == ("quadratic", np.inf)
    assert summary["gradient_order"] == pytest.approx(2, abs=1e-3)


def complaint(equation, **sections):
    with pytest.raises(InputError) as caught:
        verify(small_case(**sections), equation)
    return str(caught.value)


def test_all_malformed_forms_are_named():
    def equation(domain):
        dx = domain.dx
        return heat(
            domain,
            mass=lambda y, v: y**2 * v * dx,
            dynamics=lambda y, v: ufl.grad(y) * v * dx,
            cost=lambda y: y * y * dx,
            convection=lambda a, y, v: a * a * y * v * dx,
            controls=[lambda v: v * dx, lambda v: v, lambda v: (v + 1) * dx],
            loads=[lambda v: 1 * dx],
        )

    message = complaint(equation)
    for name in ("mass", "dynamics", "cost", "convection", "controls[1]", "controls[2]", "loads[0]"):
        assert f"`{name}" in message
    assert "controls[0]" not in message
    assert "test_verify.py" in message


def test_all_unsound_matrices_inputs_and_fields_are_named():
    def equation(domain):
        dx = domain.dx
        return heat(
            domain,
            mass=lambda y, v: (y + 0.01 * y.dx(0)) * v * dx,
            # Indefinite, though every diagonal entry is positive.
            cost=lambda y, v: (ufl.inner(ufl.grad(y), ufl.grad(v)) - y * v) * dx,
            controls=[lambda v: v * dx, lambda v: v * domain.ds("left")],
            dirichlet=[Dirichlet("left")],
            initial=lambda x, mu: mu[3] * x[0],
        )

    lines = complaint(equation).splitlines()[1:]
    for line, word in zip(lines, ("symmetric", "cost", "controls[1]", "initial"), strict=True):
        assert word in line


def test_a_cost_may_be_singular_but_a_mass_may_not():
    def stiffness(domain):
        return lambda y, v: ufl.inner(ufl.grad(y), ufl.grad(v)) * domain.dx

    verify(small_case(), lambda domain: heat(domain, cost=stiffness(domain)))
    assert "mass" in complaint(lambda domain: heat(domain, mass=stiffness(domain)))


def test_a_jump_fails_the_taylor_test():
    assert "Taylor" in complaint(lambda domain: heat(domain, lambda y, v: ufl.sign(y) * v * domain.dx), cells=12)


@pytest.mark.parametrize(
    "equation",
    [
        lambda domain: None,
        lambda domain: domain.volume,
        lambda domain: heat(domain, element=("Lagrang", 1)),
        lambda domain: heat(domain, element="P1"),
        lambda domain: heat(domain, controls=lambda v: v * domain.dx),
        lambda domain: heat(domain, controls=[lambda v: v * domain.ds("nowhere")]),
        lambda domain: heat(domain, dirichlet=[Dirichlet("left", 1.0)]),
        lambda domain: heat(domain, dirichlet=[Dirichlet("left", lambda x: x[2])]),
        lambda domain: heat(domain, initial=lambda x, mu: x),
        lambda domain: heat(domain, dynamics=lambda y, v: 0 * y * v * domain.dx),
    ],
)
def test_a_plain_model_refuses_mistakes_too(equation):
    with pytest.raises(InputError):
        FullModel(small_case(), equation=equation)
