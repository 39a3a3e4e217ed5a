"""Feedback control of finite-element flow models by statistical POD and tensor trains.

The names in `__all__` are the public interface. Each loads on first use, so that reading a model or a
controller imports no MPI, PETSc or torch.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ("InputError", "NumericalError", "SpodError"),
    "case": ("load_case", "draw_parameters"),
    "optimal": ("simulate", "optimize", "replay", "cost_gradient"),
    "reduced": ("ReducedModel", "load_model"),
    "feedback": ("Controller", "load_controller"),
    "fem.equations.interface": ("Equation", "Dirichlet", "Constraint", "Output"),
    "fem.model": ("FullModel",),
    "fem.reduction.projection": ("project",),
    "fem.verify": ("verify",),
    "basis": ("pod",),
    "loop.closed_loop": ("closed_loop",),
    "synthesis.standalone": ("design_controller", "fit_tensor_train"),
    "exporters.exporting": ("export",),
    "exporters.operators": ("state_space",),
    "importers.quadratic": ("quadratic_model",),
    "importers.reduction": ("model_from_matrices",),
    "gym.making": ("make_env",),
    "report.plotting": ("plot",),
    "report.animation": ("animate",),
    "study": ("Study", "run"),
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
