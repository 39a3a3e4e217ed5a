"""Models in from other solvers; models, controllers and environments out to other tools."""
