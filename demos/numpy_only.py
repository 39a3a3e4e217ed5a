"""Simulate a reduced model with NumPy alone: python demos/numpy_only.py runs/burgers/model.npz"""

import sys

import numpy as np

model = np.load(sys.argv[1])
dynamics, dt, inputs = model["dynamics"], model["dt"], len(model["lower"])
z = model["projector"] @ (model["initial_state"] - model["lifting"][:, 0])
mu, u, cost = np.zeros(len(model["cost"]) - 1 - len(z) - inputs), np.zeros(inputs), 0.0
for _ in range(model["steps"]):
    before = z
    for _ in range(5):  # Newton's method for one implicit Euler step
        w = np.concatenate([[1], mu, z, u])
        jacobian = (dynamics @ w + w @ dynamics)[:, 1 + len(mu) : -inputs]
        z = z - np.linalg.solve(np.eye(len(z)) - dt * jacobian, z - before - dt * dynamics @ w @ w)
    cost += dt * w @ model["cost"] @ w
print(f"cost without control: {cost:.8g}")
