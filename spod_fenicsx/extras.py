"""Optional dependencies."""

from importlib import import_module
from types import ModuleType

from spod_fenicsx.errors import InputError


def require(module: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        # Installing our own extra instead would pull the DOLFINx wheel over one from conda.
        raise InputError(f"This needs the optional package {module} ({error}). Install {module}.") from error
