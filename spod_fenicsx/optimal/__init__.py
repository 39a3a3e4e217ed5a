"""Simulation and optimal control of anything that satisfies the model protocol."""

from spod_fenicsx.optimal.model import Bounds, Model, TimeGrid, Trajectory
from spod_fenicsx.optimal.optimiser import Optimum, optimize
from spod_fenicsx.optimal.sweeps import cost_gradient, replay, simulate

__all__ = [
    "Bounds",
    "Model",
    "Optimum",
    "TimeGrid",
    "Trajectory",
    "cost_gradient",
    "optimize",
    "replay",
    "simulate",
]
