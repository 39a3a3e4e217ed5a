"""The typed, validated case, its expressions and its samples.

Names load on first use, so that a deployed controller can evaluate expressions with NumPy alone.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spod_fenicsx.case.expression import Expression, evaluate_profile
    from spod_fenicsx.case.limits import check_memory
    from spod_fenicsx.case.loading import dump_case, load_case
    from spod_fenicsx.case.paths import builtin_names, builtin_text, mesh_path
    from spod_fenicsx.case.sampling import draw_parameters, parse_mu, sample_generator
    from spod_fenicsx.case.schema import Case

__all__ = [
    "Case",
    "Expression",
    "builtin_names",
    "builtin_text",
    "check_memory",
    "draw_parameters",
    "dump_case",
    "evaluate_profile",
    "load_case",
    "mesh_path",
    "parse_mu",
    "sample_generator",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module_name in ("expression", "limits", "paths", "sampling", "loading"):  # lightest first
            module = import_module(f"{__name__}.{module_name}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
