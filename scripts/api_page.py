"""Write docs/api.md from the docstrings: python scripts/api_page.py"""

import inspect
import re
from importlib import import_module
from pathlib import Path
from typing import Any

import spod_fenicsx

PAGE = Path(__file__).parents[1] / "docs" / "api.md"

# By section: its introduction, and its names. "module:Name" is a class that users are handed, and do not import.
SECTIONS = {
    "Using results": (
        "These need NumPy alone, and are faster with numba. A `model` or `system` that is simulated or optimised is "
        "`at(mu)` of a reduced or a full model. A state may be a vector or a column.",
        "load_controller Controller feedback.interface:Loop load_model ReducedModel simulate replay cost_gradient "
        "optimize optimal:Trajectory optimal:Optimum SpodError InputError NumericalError",
    ),
    "Studies": (
        "All ranks make the same calls. A [case](case.md) has its keys as attributes. The streams of samples are "
        '`"train"`, `"validation"`, `"test"` and `"design"`. See also [the basis and its errors](risk.md).\n\n'
        "Progress goes to the logger `spod_fenicsx`, at the level INFO. A study prints it, unless you have given "
        'logging a handler or a level: `logging.getLogger("spod_fenicsx").setLevel("WARNING")` silences it.',
        "load_case draw_parameters run Study FullModel closed_loop loop.series:Series "
        "pod basis.decomposition:Pod project",
    ),
    "Pictures": (
        "The [tutorial's notebooks](tutorial.md#notebooks) use both.",
        "plot animate report.animation:Animation",
    ),
    "Your own equation": ("See [its page](equations.md).", "Equation Dirichlet Constraint Output verify"),
    "Models from other solvers": (
        "See [their page](other-solvers.md).",
        "quadratic_model model_from_matrices design_controller fit_tensor_train",
    ),
    "Other tools": (
        "See [Export](export.md) and [Gymnasium](gymnasium.md).",
        "export exporters.exporting:Export state_space make_env",
    ),
}
# The public methods and attributes of each class. What is released stays in here.
MEMBERS = {
    "Controller": "needs modes info start __call__ reduced save",
    "Loop": "trusted reason step",
    "ReducedModel": "modes inputs parameters grid.dt grid.steps provenance "
    "at measure reconstruct truncated operators save",
    "Trajectory": "states controls running_cost cost",
    "Optimum": "trajectory cost iterations gradient_norm",
    "Study": "case full_model snapshots reduce fit challenge evaluate report reduction_errors tt_errors close",
    "FullModel": "dofs coordinates mass grid domain case comm output_names "
    "at initial_state homogeneous outputs_along forget close",
    "Series": "t running_cost controls outputs readings trusted power cost figures save",
    "Pod": "modes singular_values",
    "Animation": "gif save",
    "Export": "files headers notes",
}
REMARKS = {"ReducedModel": "The arrays of [its file](files.md#modelnpz) are attributes too."}
CONSTRUCTED = ("Study", "FullModel", "Equation", "Dirichlet", "Constraint", "Output")

OPENING = """\
<!-- Written by scripts/api_page.py. Edit the docstrings, and run it. -->
# Python API

These names of `spod_fenicsx` are the public interface, with the methods and attributes listed here. Programs written
against them keep working. Submodules are internal. Each name loads on first use."""
EXAMPLE = """\
## The stages by hand

```python
import numpy as np

import spod_fenicsx as spod

case = spod.load_case("burgers", {"mesh.size": 0.2, "time.steps": 20, "time.end": 10})
with spod.FullModel(case) as full:
    columns = []
    for index in range(3):
        mu = spod.draw_parameters(case, "train", index)
        optimum = spod.optimize(full.at(mu), full.initial_state(mu)).trajectory
        columns.append(full.homogeneous(optimum.states, optimum.controls, mu))
    model = spod.project(full, spod.pod(np.hstack(columns), full.mass, full.comm, size=6).modes)

    y0 = full.initial_state()
    lqr = spod.design_controller(model, "lqr", [y0])
    print(spod.simulate(full.at(), y0, lambda step, y: lqr(y)).cost, spod.optimize(full.at(), y0).cost)
```
"""


def page() -> str:
    parts = [OPENING]
    for title, (introduction, names) in SECTIONS.items():
        parts += [f"## {title}", introduction]
        parts += [part for name in names.split() for part in _entry(name)]
    return "\n\n".join([*filter(None, parts), EXAMPLE])


def _entry(reference: str) -> list[str]:
    module, _, name = reference.rpartition(":")
    thing = getattr(import_module(f"spod_fenicsx.{module}") if module else spod_fenicsx, name)
    called = inspect.isfunction(thing) or name in CONSTRUCTED
    parts = [f"### `{name}`", f"`{name}{_signature(thing)}`" if called else "", _prose(thing)]
    if module:
        parts.append("The package returns these; you do not create them.")
    members = {member: getattr(thing, member, None) for member in MEMBERS.get(name, "").split()}
    methods = {member: value for member, value in members.items() if inspect.isfunction(value)}
    if attributes := [f"`{member}`" for member in members if member not in methods]:
        parts.append(f"Attributes: {', '.join(attributes)}. {REMARKS.get(name, '')}".rstrip())
    for member, method in methods.items():
        call = name.lower() if member == "__call__" else member
        parts.append(f"**`{call}{_signature(method)}`** {_prose(method)}".rstrip())
    return parts


class _Text(str):
    """A default that a signature shows without quotes."""

    __repr__ = str.__str__


def _signature(function: Any) -> str:
    def plain(parameter: inspect.Parameter) -> inspect.Parameter:
        default = parameter.default
        if hasattr(default, "Get_name"):  # a communicator
            default = _Text(default.Get_name().replace("MPI_", "MPI."))
        elif default is not parameter.empty and callable(default):
            default = _Text(default.__name__)
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([plain(parameter) for parameter in parameters if parameter.name != "self"]))


def _prose(thing: Any) -> str:
    """The docstring as Markdown: indented formulas are code already, and elsewhere markup is escaped."""

    def escaped(match: re.Match[str]) -> str:
        return {"*": r"\*", "<": "&lt;", "]": r"\]"}.get(match[0], match[0])

    return re.sub(r"^    .*|`[^`]*`|[*<]|\](?=[(\[])", escaped, inspect.getdoc(thing) or "", flags=re.MULTILINE)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
