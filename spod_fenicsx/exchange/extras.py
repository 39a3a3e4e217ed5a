"""Optional dependencies."""

from importlib import import_module
from types import ModuleType

from spod_fenicsx.errors import InputError


def require(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the optional package {module} ({error}). Install spod-fenicsx[{extra}]."
        ) from error
