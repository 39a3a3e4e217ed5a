"""The reduced model: one tensor for the dynamics, one matrix for the cost, and the maps to the mesh."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array, as_vector
from spod_fenicsx.errors import InputError
from spod_fenicsx.optimal.model import Bounds, TimeGrid
from spod_fenicsx.reduced.interpolation import Interpolation
from spod_fenicsx.reduced.linear import LinearSystem
from spod_fenicsx.reduced.measurement import Measurement
from spod_fenicsx.reduced.outputs import Outputs
from spod_fenicsx.reduced.quadratic import Quadratic
from spod_fenicsx.reduced.system import ReducedSystem
from spod_fenicsx.storage import PathLike, StoredArrays, read_arrays, write_arrays

_PLAIN_ENTRIES = (
    "dynamics",
    "cost",
    "basis",
    "projector",
    "lifting",
    "control_shares",
    "singular_values",
    "coordinates",
    "components",
    "initial_state",
    "typical_controls",
)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedModel:
    """With w = [1, mu, z, u]: dz_i/dt = sum_jk dynamics[i, j, k] w_j w_k, and the running cost is w' cost w.

    In a convection term, j belongs to the convecting velocity. The state on the mesh is
    y = lifting @ [1, mu, u] + basis @ z, and z = projector @ (y - lifting @ [1, mu, 0]).
    Shapes: dynamics (modes, len(w), len(w)), basis (dofs, modes), projector (modes, dofs),
    lifting (dofs, 1 + parameters + inputs), coordinates (dofs, 2), components and initial_state (dofs,).
    control_shares (modes, inputs) is the part of the control's lifting that the basis has absorbed, and
    typical_controls (steps, inputs), if known, is the mean control in training: a start for the optimiser.
    Squares of `outputs` add quartic terms to the running cost, and `rate_weight` adds that much of |du/dt|^2.
    """

    dynamics: Array
    cost: Array
    basis: Array
    projector: Array
    lifting: Array
    control_shares: Array
    singular_values: Array
    coordinates: Array
    components: Array
    initial_state: Array
    grid: TimeGrid
    bounds: Bounds
    interpolation: Interpolation | None = None
    typical_controls: Array = field(default_factory=lambda: np.zeros(0))
    provenance: Mapping[str, Any] = field(default_factory=dict)
    outputs: Outputs = field(default_factory=Outputs.none)
    rate_weight: float = 0.0

    def __post_init__(self) -> None:
        if not self.outputs:  # its empty arrays take this model's shapes
            object.__setattr__(self, "outputs", Outputs.none(len(self.cost), self.modes, self.inputs))

    def __repr__(self) -> str:
        kind = "linear" if self.is_linear else "quadratic" if self.interpolation is None else "DEIM"
        return (
            f"<ReducedModel: {kind}, {self.modes} mode(s) of {len(self.basis)} dofs, {self.inputs} input(s), "
            f"{self.parameters} parameter(s) in the dynamics, {self.grid.steps} steps of {self.grid.dt:g}>"
        )

    @property
    def modes(self) -> int:
        return len(self.dynamics)

    @property
    def inputs(self) -> int:
        return self.bounds.inputs

    @property
    def parameters(self) -> int:
        """How many entries of mu enter the dynamics: all of them, or none."""
        return len(self.cost) - 1 - self.modes - self.inputs

    @property
    def amplitudes(self) -> Array:
        """(modes,): the root mean square of each mode over the snapshots, or ones if there were none."""
        if not len(self.singular_values):
            return np.ones(self.modes)
        return self.singular_values[: self.modes] / np.sqrt(self.provenance.get("snapshots", 1))

    @property
    def entry_sizes(self) -> Array:
        """(dofs,): how much the field of each entry of the state varies, relative to the first field."""
        sizes = self.provenance.get("component_sizes")
        return np.ones(len(self.basis)) if sizes is None else np.take(sizes, self.components)

    @cached_property
    def state_size(self) -> float:
        """That of a typical z, or one if it is unknown."""
        return float(np.linalg.norm(self.amplitudes) or 1.0) if len(self.singular_values) else 1.0

    @cached_property
    def is_linear(self) -> bool:
        """Whether the dynamics are affine in z and u."""
        split = 1 + self.parameters
        products = (self.dynamics[:, j, split:] for j in range(split, len(self.cost)))
        return self.interpolation is None and not any(block.any() for block in products)

    @cached_property
    def _affine_terms(self) -> Array:
        """(modes, 1 + parameters, len(w)): the terms of `dynamics` that hold a factor from [1, mu]."""
        split = 1 + self.parameters
        terms = self.dynamics[:, :split].copy()
        terms[:, :, split:] += self.dynamics[:, split:, :split].transpose(0, 2, 1)
        return terms

    @cached_property
    def rests_at_origin(self) -> bool:
        """Whether z = 0 with u = 0 is, for every mu, an equilibrium at which the cost is stationary."""
        given = slice(1 + self.parameters)
        drift = np.abs(self.dynamics[:, given, given]).max()
        if self.interpolation is not None:
            drift += np.abs(self.at().linearise(np.zeros(self.modes), np.zeros(self.inputs))[0]).max()
        # Terms are compared at a typical z, and at the controls that cost as much as it does.
        states, sizes = slice(given.stop, -self.inputs), np.ones(len(self.cost))
        sizes[states] = self.state_size
        spent, weights = np.abs(self.cost[states, states]).max(), np.abs(self.cost.diagonal()[-self.inputs :])
        if spent and weights.all():
            sizes[-self.inputs :] = self.state_size * np.sqrt(spent / weights)
        cost = np.abs(self.cost) * sizes * sizes[:, None]
        rates = (np.abs(self._affine_terms) * sizes)[:, :, : -self.inputs]
        # A mesher's rounding leaves this much of a hydrostatic pressure unbalanced.
        within = drift <= 1e-7 * rates.max() and cost[given, given.stop :].max() <= 1e-7 * cost.max()
        return bool(within and self.bounds.lower.max() <= 0 <= self.bounds.upper.min())

    @cached_property
    def measurement(self) -> Measurement:
        offset = self.projector @ self.lifting[:, : 1 + self.parameters]
        return Measurement(self.projector, offset, str(self.provenance.get("space", "")))

    def measure(self, y: ArrayLike, mu: ArrayLike | None = None) -> Array:
        """z (..., modes) of states y (..., dofs), or of one column, at the parameters `mu` (zero by default)."""
        return self.measurement(_rows(y, len(self.basis)), mu)

    def reconstruct(self, z: ArrayLike, u: ArrayLike | None = None, mu: ArrayLike | None = None) -> Array:
        """y (..., dofs) of z (..., modes) and the control u (..., inputs) of the step that ended in z.

        `u` and the parameters `mu` are zero by default. One z, with its u, may be a column.
        """
        z = _rows(z, self.modes)
        u = as_vector(u) if u is not None and z.ndim == 1 and np.size(u) == self.inputs else u
        split = 1 + self.parameters
        y = z @ self.basis.T + self.lifting[:, :split] @ self.measurement.augmented(mu)
        return y if u is None else y + np.asarray(u) @ self.lifting[:, split:].T

    def at(self, mu: ArrayLike | None = None) -> ReducedSystem:
        """The system for one mu (zero by default), ready for `simulate` and `optimize`."""
        split, rest = 1 + self.parameters, self.modes + self.inputs
        embedding = np.zeros((split + rest, 1 + rest))
        embedding[:split, 0] = self.measurement.augmented(mu)
        embedding[split:, 1:] = np.eye(rest)
        affine = embedding[:split, 0] @ self._affine_terms @ embedding
        cost = embedding.T @ self.cost @ embedding
        interpolation = self.interpolation and self.interpolation.substituted(embedding, self.modes)
        stepping = self.grid, self.bounds, self.typical_controls
        if self.is_linear:
            system: ReducedSystem = LinearSystem(affine, cost, *stepping)
        else:
            system = ReducedSystem(affine, self._quadratic, cost, interpolation, *stepping)
        system.squares, system.rate_weight = self.outputs.remainder(embedding), self.rate_weight
        system.signed_cost, system.size = bool(self.outputs.weights.any()), self.state_size
        return system

    @cached_property
    def hessians(self) -> Array:
        """(modes, len(w), len(w)): the second derivatives of the rates, without the interpolated terms."""
        return np.ascontiguousarray(self.dynamics + self.dynamics.mT)

    @cached_property
    def _quadratic(self) -> Quadratic:
        split = 1 + self.parameters
        return Quadratic(self.dynamics[:, split:, split:])

    def truncated(self, modes: int) -> "ReducedModel":
        """The Galerkin model on the first `modes` basis vectors."""
        if not 1 <= modes <= self.modes:
            raise InputError(f"The model has {self.modes} modes, so {modes} cannot be kept. Ask for fewer.")
        if modes == self.modes:
            return self
        split = 1 + self.parameters
        dropped = np.arange(split + modes, split + self.modes)
        embedding = np.eye(len(self.cost))
        # The dropped modes take back their share of the control's lifting.
        shares = self.control_shares[modes:]
        embedding[dropped, -self.inputs :] = shares
        embedding = np.delete(embedding, dropped, axis=1)
        outputs = self.outputs.truncated(embedding, self.dynamics[modes:], shares, self.grid.dt)
        lifting = self.lifting.copy()
        lifting[:, split:] += self.basis[:, modes:] @ shares
        return replace(
            self,
            dynamics=embedding.T @ self.dynamics[:modes] @ embedding,
            cost=embedding.T @ (self.cost - self.outputs.cost) @ embedding + outputs.cost,
            outputs=outputs,
            interpolation=self.interpolation and self.interpolation.substituted(embedding, modes),
            basis=self.basis[:, :modes],
            projector=self.projector[:modes],
            lifting=lifting,
            control_shares=self.control_shares[:modes],
        )

    def operators(self, mu: ArrayLike | None = None) -> dict[str, Array]:
        """The blocks of `dynamics` under the paper's names, all with a plus sign.

        dz/dt = f + (A + C) z + B u + F(z, z) + F_yu(z, u) + F_uu(u, u). f, B and C belong to `mu`; C is the
        part that vanishes with mu. The quadratic blocks are three-way arrays: F(z, z)_i = F[i, j, k] z_j z_k.
        """
        z, u = slice(1, 1 + self.modes), slice(1 + self.modes, None)
        tensor, mean = self.at(mu).dynamics, self.at().dynamics
        linear, mean_linear = tensor[:, 0] + tensor[:, :, 0], mean[:, 0] + mean[:, :, 0]
        return {
            "f": tensor[:, 0, 0],
            "A": mean_linear[:, z],
            "C": linear[:, z] - mean_linear[:, z],
            "B": linear[:, u],
            "F": tensor[:, z, z],
            "F_yu": tensor[:, z, u] + tensor[:, u, z].transpose(0, 2, 1),
            "F_uu": tensor[:, u, u],
        }

    def save(self, path: PathLike) -> None:
        """Write the model to `path`, for `load_model` or `numpy.load`."""
        write_arrays(path, "model", self.arrays())

    def arrays(self, prefix: str = "") -> dict[str, Any]:
        """The entries of the model's file; with a prefix, of its copy in a controller's file."""
        about = dict(self.provenance)
        entries = {name: getattr(self, name) for name in _PLAIN_ENTRIES} | {
            "dt": self.grid.dt,
            "steps": self.grid.steps,
            "scheme": self.grid.scheme,
            "lower": self.bounds.lower,
            "upper": self.bounds.upper,
            "case": about.pop("case", ""),
            "versions": json.dumps(about.pop("versions", {})),
            "provenance": json.dumps(about),
        }
        if self.interpolation is not None:
            entries |= {f"deim_{name}": value for name, value in self.interpolation.arrays().items()}
        if self.outputs:
            entries |= {f"output_{name}": value for name, value in self.outputs.arrays().items()}
        if self.rate_weight:
            entries["rate_weight"] = self.rate_weight
        return {prefix + name: value for name, value in entries.items()}

    @classmethod
    def from_arrays(cls, stored: StoredArrays) -> "ReducedModel":
        deim, outputs = stored.section("deim_"), stored.section("output_")
        made_by = {"case": str(stored["case"]), "versions": json.loads(str(stored["versions"]))}
        return cls(
            **{
                name: stored[name] if name != "typical_controls" else stored.get(name, np.zeros(0))
                for name in _PLAIN_ENTRIES
            },
            grid=TimeGrid(float(stored["dt"]), int(stored["steps"]), str(stored["scheme"])),
            bounds=Bounds(stored["lower"], stored["upper"]),
            interpolation=Interpolation.from_arrays(deim) if deim else None,
            outputs=Outputs.from_arrays(outputs) if outputs else Outputs.none(),
            rate_weight=float(stored.get("rate_weight", 0.0)),
            provenance=json.loads(str(stored["provenance"])) | made_by,
        )


def _rows(values: ArrayLike, width: int) -> Array:
    """A column of `width` entries is one vector; anything else keeps its shape."""
    return as_vector(values) if width > 1 and np.shape(values) == (width, 1) else np.asarray(values)


def load_model(path: PathLike) -> ReducedModel:
    """Read the `ReducedModel` at `path`, such as a run folder's model.npz."""
    return ReducedModel.from_arrays(read_arrays(path, "model"))
