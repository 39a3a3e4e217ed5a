"""The errors that reach users. Each message names the cause and the cure."""


class SpodError(Exception):
    """Base of every error that this package raises on purpose."""

    exit_code = 1


class InputError(SpodError, ValueError):
    """A case, mesh, file or argument cannot be used as given."""

    exit_code = 2


class NumericalError(SpodError, RuntimeError):
    """A solver, optimiser or fit failed, so there is no result."""


class DivergenceError(NumericalError):
    """A run left every sensible range. Unlike a solver's failure, that says something about its control."""
