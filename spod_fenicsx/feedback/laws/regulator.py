"""LQR and SDRE laws on the reduced model, about the origin or about a steady state."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.feedback.laws.riccati import RiccatiDesign
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, affine_law
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.measurement import Measurement
from spod_fenicsx.reduced.system import ReducedSystem
from spod_fenicsx.storage import StoredArrays


@dataclass(frozen=True)
class OperatingPoint:
    """A regulator at one mu: its reference (z, u), the Jacobian and the LQR gain there."""

    system: ReducedSystem
    z: Array
    u: Array
    jacobian: Array
    design: RiccatiDesign
    gain: Array

    @cached_property
    def slopes(self) -> Array:
        """(modes, modes * (modes + inputs)): how the frozen matrices [A, B] change with the state."""
        dynamics, modes = self.system.dynamics, self.system.modes
        slopes = dynamics[:, 1 : 1 + modes, 1:].copy()
        slopes[:, :, modes:] += dynamics[:, 1 + modes :, 1 : 1 + modes].transpose(0, 2, 1)
        return np.ascontiguousarray(slopes.transpose(1, 0, 2)).reshape(modes, -1)


class Regulator(Controller):
    """u = u* + K (z - z*), with K from a Riccati equation: once (LQR), or anew at each state (SDRE).

    Without `reference` this is the paper's law about (z*, u*) = 0, which ignores constant forcing. With a
    constant control `reference`, z* is the steady state that it holds at the given mu. The SDRE freezes the
    convecting velocity and drops the terms in u u. `discount` shifts the spectrum to the left.
    """

    law = "riccati"

    def __init__(
        self,
        model: ReducedModel,
        *,
        state_dependent: bool = False,
        discrete: bool = True,
        discount: float = 0.0,
        reference: ArrayLike | None = None,
    ) -> None:
        super().__init__(model.measurement, model.bounds)
        if not 0 <= discount < np.inf:
            raise InputError(f"The discount must be zero or positive, not {discount}.")
        self.model, self.state_dependent, self.discrete = model, state_dependent, discrete
        self.discount = float(discount)
        self.reference = None if reference is None else np.asarray(reference, dtype=float).reshape(model.inputs)
        self._points: dict[bytes, OperatingPoint] = {}
        self._mean = self._build(None, np.zeros(model.modes))

    def operating_point(self, mu: ArrayLike | None = None) -> OperatingPoint:
        if mu is None or not self.model.parameters:
            return self._mean
        key = self.measurement.augmented(mu).tobytes()
        if key not in self._points:
            if len(self._points) >= 16:
                del self._points[next(iter(self._points))]
            self._points[key] = self._build(mu, self._mean.z)
        return self._points[key]

    def _build(self, mu: ArrayLike | None, guess: Array) -> OperatingPoint:
        system = self.model.at(mu)
        if self.reference is None:
            z, u = np.zeros(system.modes), np.zeros(self.model.inputs)
        else:
            z, u = system.steady_state(self.reference, guess), self.reference
        jacobian = system.linearise(z, u)[1]
        design = RiccatiDesign(jacobian, system.cost[1:, 1:], system.grid, self.discrete, self.discount)
        return OperatingPoint(system, z, u, jacobian, design, design.gain(jacobian))

    def _control(self, z: Array, t: float, mu: ArrayLike | None) -> Array:
        point = self.operating_point(mu)
        offset = z - point.z
        if not self.state_dependent or point.system.is_linear:
            return point.u + point.gain @ offset
        return point.u + point.design.gain(self.frozen_matrices(point, offset)) @ offset

    @staticmethod
    def frozen_matrices(point: OperatingPoint, offset: Array) -> Array:
        """[A, B] at z* + offset, with f(z* + offset, u*) - f(z*, u*) = A offset."""
        matrices = point.jacobian + (offset @ point.slopes).reshape(point.jacobian.shape)
        if (terms := point.system.interpolation) is not None:
            points = [np.concatenate([[1.0], point.z + share * offset, point.u]) for share in (0, *RiccatiDesign.RAY)]
            base, near, far = terms.linearise(np.array(points))[1][:, :, 1:]
            matrices += (near + far) / 2 - base
        return matrices

    def _arrays(self) -> dict[str, Any]:
        entries = {
            "state_dependent": self.state_dependent,
            "discrete": self.discrete,
            "discount": self.discount,
            "gain": self._mean.gain,
            **self.model.arrays("model_"),
        }
        return entries if self.reference is None else entries | {"reference": self.reference}

    @classmethod
    def _from_arrays(cls, stored: StoredArrays) -> Self:
        return cls(
            ReducedModel.from_arrays(stored.section("model_")),
            state_dependent=bool(stored["state_dependent"]),
            discrete=bool(stored["discrete"]),
            discount=float(stored["discount"]),
            reference=stored.get("reference"),
        )


def portable(regulator: Regulator, name: str, mu: ArrayLike | None) -> tuple[TensorTrain, list[str]] | None:
    """An LQR at one mu, as a tensor train that is only its linear part, and what its user must know."""
    if regulator.state_dependent:
        return None
    given, point = regulator.measurement.augmented(mu), regulator.operating_point(mu)
    fixed = Measurement(regulator.measurement.projector, regulator.measurement.offset @ given[:, None])
    law = affine_law(np.column_stack([point.u - point.gain @ point.z, point.gain]))
    notes = [f"{name} is fixed at mu = {given[1:].tolist()}. Export it again for another mu."]
    return TensorTrain(fixed, regulator.bounds, law, horizon=0.0), notes[: len(given) - 1]
