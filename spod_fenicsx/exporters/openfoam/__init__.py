"""A rig in the loop of an OpenFOAM case: the files that are exported, and what runs beside the solver."""
