"""Small models and cases that tests share."""

from dataclasses import replace

import numpy as np

from spod_fenicsx.optimal import Bounds, TimeGrid
from spod_fenicsx.reduced import ReducedModel

COS = "0.5*cos(pi*x)*cos(pi*y)"
MU_STAR = "0.0984,-0.3838,-0.1259,0.0398,-0.4314,0.1589,0.2323,0.0947"
# For a rig that only has to exist.
QUICK_RIG = {"budget.rounds": 1, "mismatch.mesh": False}
TINY_BURGERS = QUICK_RIG | {
    "mesh.size": 0.2,
    "viscosity": 0.05,
    "time.end": 8,
    "time.steps": 16,
    "parameters.scale": 1,
    "sampling.count": 4,
    "basis.size": 5,
    "feedback.controllers": ["lqr"],
    "feedback.validation_count": 2,
    "feedback.tt.samples": 8,
    "feedback.tt.teacher": "sdre",
    "feedback.enrich": 0,
    "sensors.count": 0,
    "evaluation.long_count": 0,
    "evaluation.count": 2,
    "evaluation.robustness": False,
    "evaluation.verdict": False,
}
UNSTABLE_BURGERS = {
    "mesh.size": 0.2,
    "viscosity": 0.2,
    "growth": 0.3,
    "load": "0.02*mu1*x",
    "initial.parameter_mode": "0.02*cos(pi*x)",
    "parameters.count": 1,
    "parameters.distribution": "uniform",
    "parameters.scale": 1,
    "time.end": 8,
    "time.steps": 32,
    "sampling.count": 3,
    "basis.size": 8,
    "feedback.controllers": ["tt"],
    "feedback.enrich": 2,
    "feedback.tt.samples": 18,
    "feedback.validation_count": 2,
    "sensors.count": 3,
    "sensors.where": "x > 0.3",
    "budget.rounds": 1,
    "evaluation.count": 3,
    "evaluation.robustness": False,
    "evaluation.verdict": False,
}
TINY_STEP = QUICK_RIG | {
    "mesh.file": "builtin:step.geo",
    "mesh.size": 0.4,
    "viscosity": 0.02,
    "time.end": 2,
    "time.steps": 8,
    "parameters.count": 2,
    "sampling.count": 4,
    "basis.size": 12,
    "feedback.validation_count": 2,
    "feedback.tt.samples": 18,
    "feedback.enrich": 2,
    "evaluation.count": 2,
    "evaluation.long_count": 1,
    "evaluation.verdict": False,
}
TINY_STEP_3D = QUICK_RIG | {
    "mesh.size": 0.9,
    "viscosity": 0.05,
    "time.end": 2,
    "time.steps": 6,
    "parameters.count": 2,
    "sampling.count": 3,
    "basis.size": 10,
    "feedback.controllers": ["lqr"],
    "feedback.validation_count": 2,
    "feedback.enrich": 0,
    "evaluation.count": 1,
    "evaluation.long_count": 0,
    "evaluation.robustness": False,
    "evaluation.verdict": False,
}


def flags(settings):
    """The same settings for the command line."""
    return [
        f"--set={key}={str(value).lower() if isinstance(value, bool) else value}" for key, value in settings.items()
    ]


def random_model(
    seed,
    modes=4,
    inputs=2,
    parameters=0,
    *,
    growth=-1.0,
    quadratic=0.2,
    scheme="implicit-euler",
    bound=np.inf,
):
    """A quadratic model whose linear part has its rightmost eigenvalue at `growth`; mu, if any, forces it."""
    generator = np.random.default_rng(seed)
    split, width = 1 + parameters, 1 + parameters + modes + inputs
    dynamics = np.zeros((modes, width, width))
    dynamics[:, 1:, 1:] = quadratic * generator.standard_normal((modes, width - 1, width - 1)) / modes
    dynamics[:, 0, 1:] = generator.standard_normal((modes, width - 1))
    drift = dynamics[:, 0, split : split + modes]
    drift += (growth - np.linalg.eigvals(drift).real.max()) * np.eye(modes)
    root = np.eye(width) + 0.2 * generator.standard_normal((width, width))
    root[:, 0] = 0
    return ReducedModel(
        dynamics=dynamics,
        cost=root.T @ root,
        basis=np.eye(modes),
        projector=np.eye(modes),
        lifting=np.zeros((modes, split + inputs)),
        control_shares=np.zeros((modes, inputs)),
        singular_values=np.ones(modes),
        coordinates=np.zeros((modes, 2)),
        components=np.zeros(modes, dtype=int),
        initial_state=np.full(modes, 0.3),
        grid=TimeGrid(0.2, 20, scheme),
        bounds=Bounds(np.full(inputs, -bound), np.full(inputs, bound)),
    )


def rectifier():
    """a' = 3 (u - a), b' = a^2 - b and c' = (u - c) / 10, at the cost (b - 1)^2 + 1.5 c^2 + u^2 / 10.

    At rest that is (u^2 - 1)^2 + 1.6 u^2, which is 0.96 at best. A swinging u raises b, and leaves c near zero.
    """
    dynamics, (one, a, b, c, u) = np.zeros((3, 5, 5)), np.eye(5)
    dynamics[:, 0] = 3 * (u - a), -b, (u - c) / 10
    dynamics[1, 1, 1] = 1
    cost = np.outer(b - one, b - one) + 1.5 * np.outer(c, c) + 0.1 * np.outer(u, u)
    return replace(random_model(0, modes=3, inputs=1), dynamics=dynamics, cost=cost)


def problem_of(model, starts, **settings):
    """A design problem on a reduced model, with exactly these starts."""
    from spod_fenicsx.synthesis.standalone import ReducedProblem

    return ReducedProblem(model, starts, {"samples": len(starts)} | settings)


def orders(errors):
    """Convergence orders of errors on steps that halve."""
    return np.log2(np.array(errors[:-1]) / errors[1:])


def taylor_orders(system, y0, seed=0, size=1e-2):
    """How fast J(u + h d) - J(u) - h gradient . d falls with h."""
    from spod_fenicsx import cost_gradient, replay

    controls, direction = size * np.random.default_rng(seed).standard_normal(
        (2, system.grid.steps, system.bounds.inputs)
    )
    base = replay(system, y0, controls)
    slope = np.vdot(cost_gradient(system, base), direction)
    return orders(
        [abs(replay(system, y0, controls + h * direction).cost - base.cost - h * slope) for h in 0.5 ** np.arange(4, 8)]
    )
