"""The compiled rates and solves against NumPy's."""

from dataclasses import replace

import numpy as np
import pytest
from toy import random_model, taylor_orders

from spod_fenicsx import InputError, NumericalError, simulate
from spod_fenicsx.case.expression import Expression
from spod_fenicsx.reduced.interpolation import Interpolation
from spod_fenicsx.reduced.program import Program, run

UNARY = ["abs", "sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"]
BINARY = [f"({{}}{sign}{{}})" for sign in ("+", "-", "*", "/", "**", "<", "<=", ">", ">=", "==", "!=")]
FORMS = [*(f"{name}({{}})" for name in UNARY), *BINARY, "min({},{})", "max({},{})", "atan2({},{})", "where({},{},{})"]
FORMS += ["({}**(3.0))"]


def formula(generator, depth):
    """The last operand is always a variable, since Expression refuses an undefined constant."""
    if not depth:
        return generator.choice(["s0", "s1"])
    form = FORMS[generator.integers(len(FORMS))]
    operands = [formula(generator, generator.integers(depth)) for _ in range(form.count("{}"))]
    if len(operands) > 1 and generator.random() < 0.3:
        operands[0] = f"({generator.normal():.2f})"
    return form.format(*operands)


def test_a_program_gives_what_its_expressions_give_also_where_they_are_undefined():
    generator, names = np.random.default_rng(0), ["s0", "s1"]
    texts = [formula(generator, 3) for _ in range(400)]
    program, values = Program.of(texts, names), np.round(generator.normal(size=(2, 50)), 1)
    registers = np.vstack([values, np.zeros((len(program.constants), 50))])
    run(program.instructions, program.constants, registers)
    for text, result in zip(texts, program.results, strict=True):
        expected = Expression(text, names).unchecked(s0=values[0], s1=values[1])
        np.testing.assert_allclose(registers[result], expected, rtol=1e-9, atol=1e-12, err_msg=text)


def test_a_formula_that_no_model_holds_is_refused():
    with pytest.raises(InputError, match="floor"):
        Program.of(["floor(s0)"], ["s0"])


@pytest.fixture
def model():
    normal = np.random.default_rng(1).standard_normal
    slopes = (("cos(s0)*s1", "sin(s0)"), ("(-3.0)*s0**2", "0"))
    terms = Interpolation(
        ("sin(s0)*s1", "(-1.0)*s0**3"), slopes, np.repeat([0, 1], [3, 4]), normal((2, 7, 8)) / 3, normal((4, 7)) / 9
    )
    return replace(random_model(0, parameters=1, scheme="bdf2"), interpolation=terms)


def test_compiled_steps_solve_the_equations_and_their_adjoint_is_exact(model):
    system, z = model.at([0.3]), np.full(4, 0.3)
    path = simulate(system, z, lambda k, _: np.array([0.2, -0.1]), steps=1)
    w = np.concatenate([[1, 0.3], path.states[1], path.controls[0]])
    rates = model.dynamics @ w @ w + model.interpolation.linearise(w)[0]
    np.testing.assert_allclose((path.states[1] - z) / model.grid.dt, rates, atol=1e-10)
    assert taylor_orders(system, z).min() > 1.9


def test_a_singular_step_is_a_failure(model):
    system = model.at()
    with pytest.raises(NumericalError):
        system.step(1.0, np.full(4, np.nan), np.zeros(2), np.zeros(4), 1e-8)
