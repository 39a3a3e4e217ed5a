"""A case or a reduced model as a Gymnasium environment. Importing this package registers the environments' ids."""

from contextlib import suppress

from spod_fenicsx.case import builtin_names

ENTRY_POINT = "spod_fenicsx:make_env"
ANY_CASE = "spod_fenicsx/case-v0"


def _register() -> None:
    import gymnasium

    gymnasium.register(ANY_CASE, ENTRY_POINT)
    for name in builtin_names():
        gymnasium.register(f"spod_fenicsx/{name}-v0", ENTRY_POINT, kwargs={"source": name})


with suppress(ImportError):  # make_env then says what to install
    _register()
