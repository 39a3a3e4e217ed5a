"""Users' forms, checked before they are compiled and each given one quadrature."""

import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from spod_fenicsx.errors import InputError, SpodError
from spod_fenicsx.fem.equations.interface import Constraint, Dirichlet, Equation, Form, Output
from spod_fenicsx.fem.mesh import Domain


def element_of(description: Any, domain: Domain) -> Any:
    if not isinstance(description, tuple):
        return description
    family, degree, *shape = description
    return basix.ufl.element(family, domain.mesh.basix_cell(), degree, shape=shape[0] if shape else None)


def refuse(problems: list[str]) -> None:
    if problems:
        raise InputError("\n  ".join(["The equation cannot be used:", *dict.fromkeys(problems)]))


def custom_equation(factory: Callable[[Domain], Equation], domain: Domain) -> Equation:
    """What `factory` builds, or one InputError that lists the malformed forms."""
    equation = _guarded("equation(domain)", factory)(domain)
    if not isinstance(equation, Equation):
        raise InputError(f"equation(domain) returned {type(equation).__name__}. Return an Equation.")
    refuse(list(_wrong_types(equation)))
    refuse(list(_malformed_forms(equation, domain)))
    constraint = equation.constraint
    return replace(
        equation,
        mass=_with_quadrature(equation.mass),
        dynamics=_with_quadrature(equation.dynamics),
        convection=equation.convection and _with_quadrature(equation.convection),
        parameter_terms=[term and _with_quadrature(term) for term in equation.parameter_terms],
        outputs=[_guarded_output(output) for output in equation.outputs],
        constraint=constraint and replace(constraint, form=_with_quadrature(constraint.form)),
        initial=equation.initial and _guarded("initial(x, mu)", equation.initial),
        dirichlet=[_guarded_fields(entry) for entry in equation.dirichlet],
    )


def _guarded(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except SpodError:
            raise
        except Exception as error:
            raise InputError(f"`{name}` {_failure(error)}") from error

    return call


def _guarded_fields(entry: Dirichlet) -> Dirichlet:
    guard = partial(_guarded, f"Dirichlet({entry.groups!r}, ...)")
    return replace(
        entry,
        value=entry.value and guard(entry.value),
        parameter_modes=list(map(guard, entry.parameter_modes)),
        control_modes=list(map(guard, entry.control_modes)),
    )


def _guarded_output(output: Output) -> Output:
    if output.reaction is not None:
        groups, field = output.reaction
        return replace(output, reaction=(groups, _guarded(f"Output({output.name!r}, ...)", field)))
    return replace(output, functional=output.functional and _with_quadrature(output.functional))


def _with_quadrature(build: Callable[..., Form]) -> Callable[..., Form]:
    """Left alone, UFL picks a degree for each sum and derivative of forms, and Jacobians become inexact."""

    def fixed(integral: Any) -> Any:
        if integral.metadata().get("quadrature_degree", -1) >= 0:
            return integral
        integrand = expand_derivatives(integral.integrand())
        if not (mesh := integral.ufl_domain()).is_piecewise_linear_simplex_domain():
            integrand *= ufl.JacobianDeterminant(mesh)
        degree = estimate_total_polynomial_degree(integrand)
        return integral.reconstruct(metadata=integral.metadata() | {"quadrature_degree": degree})

    return lambda *arguments: ufl.Form([fixed(integral) for integral in build(*arguments).integrals()])


def _wrong_types(equation: Equation) -> Iterator[str]:
    for name in ("controls", "loads", "parameter_terms", "dirichlet", "periodic", "uniform", "outputs"):
        if not isinstance(getattr(equation, name), list | tuple):
            yield f"`{name}` must be a list, also for one entry."
    if isinstance(equation.periodic, list | tuple) and not all(map(_is_pair, equation.periodic)):
        yield '`periodic` must be a list of pairs of groups, such as [("left", "right")].'
    for index, output in enumerate(equation.outputs if isinstance(equation.outputs, list | tuple) else ()):
        if not _is_output(output):
            yield (
                f"`outputs[{index}]` must be an Output with a name and exactly one of functional, "
                "reaction=(groups, field), value=(point, component) and multiplier=point."
            )
    if not isinstance(equation.constraint, Constraint | None):
        yield "`constraint` must be a Constraint."
    if not (equation.initial is None or callable(equation.initial)):
        yield "`initial` must be a function of (x, mu)."
    for index, entry in enumerate(equation.dirichlet if isinstance(equation.dirichlet, list | tuple) else ()):
        if not isinstance(entry, Dirichlet):
            yield f"`dirichlet[{index}]` must be a Dirichlet."
            continue
        lists = entry.parameter_modes, entry.control_modes, [] if entry.value is None else [entry.value]
        if not all(isinstance(fields, list | tuple) and all(map(callable, fields)) for fields in lists):
            yield f"`dirichlet[{index}]` needs a function of x as its value, and lists of such as its modes."
        if isinstance(entry.components, str) and (entry.components != "normal" or any(lists)):
            yield f'`dirichlet[{index}]` needs a list of components, or "normal" with no value and no modes.'
        if entry.equals is not None and (any(lists) or entry.equals not in np.ravel(equation.uniform)):
            yield f"`dirichlet[{index}]` has `equals`, so it takes no fields, and `uniform` must list that component."


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2


def _is_output(output: Any) -> bool:
    if not isinstance(output, Output) or not isinstance(output.name, str):
        return False
    kinds = output.functional, output.reaction, output.value, output.multiplier
    pairs = [pair for pair in (output.reaction, output.value) if pair is not None]
    return sum(kind is not None for kind in kinds) == 1 and all(map(_is_pair, pairs))


def _malformed_forms(equation: Equation, domain: Domain) -> Iterator[str]:
    constraint, mesh = equation.constraint, domain.mesh.ufl_domain()
    try:
        space = ufl.FunctionSpace(mesh, element_of(equation.element, domain))
        multipliers = constraint and ufl.FunctionSpace(mesh, element_of(constraint.element, domain))
        y, trial, v = ufl.Coefficient(space), ufl.TrialFunction(space), ufl.TestFunction(space)
    except Exception as error:
        yield f'`element` is unusable ({error}). Write ("Lagrange", 1), or ("Lagrange", 1, (2,)).'
        return
    checks = [
        ("mass(y, v)", equation.mass, (trial, v), "each of y and v"),
        ("dynamics(y, v)", equation.dynamics, (y, v), "v"),
        ("cost(y, v)", equation.cost, (trial, v), "each of y and v"),
        *((f"controls[{index}](v)", form, (v,), "v") for index, form in enumerate(equation.controls)),
        *((f"loads[{index}](v)", form, (v,), "v") for index, form in enumerate(equation.loads)),
        ("source(v)", equation.source, (v,), "v"),
    ]
    for index, term in enumerate(equation.parameter_terms):
        checks.append((f"parameter_terms[{index}](y, v)", term, (trial, v), "each of y and v"))
    for index, output in enumerate(equation.outputs):
        checks.append((f"outputs[{index}].functional(y)", output.functional, (y,), "no test function"))
    optional = ("loads", "source", "parameter_terms", "outputs")
    checks = [check for check in checks if check[1] is not None or not check[0].startswith(optional)]
    if equation.convection is not None:
        for arguments in ((trial, y, v), (y, trial, v)):
            checks.append(("convection(a, y, v)", equation.convection, arguments, "each of a, y and v"))
    if constraint is not None:
        checks.append(("constraint.form(y, q)", constraint.form, (trial, ufl.TestFunction(multipliers)), "y and q"))
    for name, build, arguments, linear_in in checks:
        if problem := _problem(build, arguments, linear_in):
            yield f"`{name}` {problem}"


def _problem(build: Any, arguments: tuple[Any, ...], linear_in: str) -> str | None:
    if isinstance(build, ufl.Form) or not callable(build):
        return "must be a function that returns the form. Write it as a lambda."
    wanted = sorted((item for item in arguments if isinstance(item, ufl.Argument)), key=ufl.Argument.number)
    try:
        form = build(*arguments)
        if not isinstance(form, ufl.Form):
            return f"returned {type(form).__name__}, not a form. Multiply each term by domain.dx or domain.ds()."
        form = remove_complex_nodes(expand_derivatives(form))
        if form.empty():
            return "is zero. Give it a term, or leave it out."
        check_form_arity(form, tuple(wanted))
    except ArityMismatch:
        return f"must be linear in {linear_in}: every term needs exactly one such factor."
    except Exception as error:
        return f"{_failure(error)} Here the state has the shape {arguments[0].ufl_shape}."
    return None


def _failure(error: Exception) -> str:
    """The error, and the line of the user's script that met it."""
    frames = traceback.extract_tb(error.__traceback__)[1:2]
    place = "".join(f" at {Path(frame.filename).name}:{frame.lineno}" for frame in frames)
    return f"fails{place} with {type(error).__name__}: {str(error).rstrip('.')}."
