import spod_fenicsx.stack  # noqa: F401  (before any test module imports DOLFINx)
