"""Where the episodes of an environment come from: a case's full model, or a reduced model."""

import tomllib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import draw_parameters, load_case, parse_mu
from spod_fenicsx.errors import InputError
from spod_fenicsx.optimal import Model
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.starts import state_rows

if TYPE_CHECKING:
    from spod_fenicsx.fem.model import EquationFactory, FullModel


class Episodes:
    """The system and the first state of each episode. `model` is the full or the reduced model.

    A reduced model with `initial_states` needs no full one, unless it is asked for by `with_full`.
    """

    def __init__(
        self, source: Any, initial_states: ArrayLike | None, equation: "EquationFactory | None", with_full: bool = False
    ) -> None:
        self._equation = equation
        self.reduced = source if isinstance(source, ReducedModel) else None
        if self.reduced is not None:
            source = tomllib.loads(text) if (text := self.reduced.provenance.get("case")) else None
        self.case = None if source is None else load_case(source)
        self.full: FullModel | None = None
        if self.case is not None and (self.reduced is None or initial_states is None or with_full):
            from spod_fenicsx.fem import model as fem

            self.full = fem.FullModel(self.case, equation=equation)
        elif initial_states is None:
            raise InputError("This model has no case to draw initial states from. Pass initial_states.")
        self.model: Any = self.reduced or self.full
        if self.reduced is not None:
            (self.dofs, self.size), self.space = self.reduced.basis.shape, self.reduced.measurement.space
        elif self.full is not None:
            self.dofs, self.size, self.space = self.full.dofs, self.full.dofs, self.full.space_fingerprint
        if self.full is not None and self.space not in ("", self.full.space_fingerprint):
            raise InputError("The case's mesh has changed since the model was built. Restore it, or reduce again.")
        self.initial_states = None if initial_states is None else state_rows(initial_states, self.dofs)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """A copy builds its own full model, since PETSc's and MPI's objects can be neither copied nor pickled."""
        return Episodes, (self.reduced or self.case, self.initial_states, self._equation, self.full is not None)

    def parameters(self, generator: np.random.Generator, options: Mapping[str, Any]) -> Array:
        if len(options) > 1 or set(options) - {"mu", "test_sample"}:
            raise InputError(f"reset takes one of the options mu and test_sample, not {list(options)}.")
        if self.case is None:
            if options:
                raise InputError("This model has no case, and so no parameters or test samples. Drop the options.")
            return np.zeros(self.model.parameters)
        if "mu" in options:
            return parse_mu(options["mu"], self.case)
        if "test_sample" in options:
            if not isinstance(index := options["test_sample"], int | np.integer):
                raise InputError(f"test_sample must be a whole number, not {index!r}.")
            return draw_parameters(self.case, "test", int(index), self.case.evaluation.spread)
        # Another stream than the test samples', so that an agent never trains on those.
        return draw_parameters(self.case, "design", int(generator.integers(2**62)))

    def start(self, generator: np.random.Generator, mu: Array) -> tuple[Model, Array]:
        if self.full is not None:
            self.full.forget()  # factors kept from the last episode would change this one's last digits
        if self.initial_states is not None:
            y = generator.choice(self.initial_states)
        elif self.full is not None:
            y = self.full.initial_state(mu)
        return self.model.at(mu), self.reduced.measure(y, mu) if self.reduced else y

    def on_mesh(self, state: Array, mu: Array) -> Array:
        return self.reduced.reconstruct(state, mu=mu) if self.reduced else state

    def close(self) -> None:
        if self.full is not None:
            self.full.close()
            self.full = None
