"""Controllers and linearisations as source files that stand alone."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from string import Template

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx import __version__
from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.laws.regulator import Regulator
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, TrainLaw
from spod_fenicsx.reduced.measurement import Measurement
from spod_fenicsx.storage import FORMAT_VERSION


@dataclass(frozen=True)
class PortableLaw:
    """A controller as a tensor train, with its name and what its user must know."""

    name: str
    controller: TensorTrain
    notes: list[str]


def is_portable(controller: Controller) -> bool:
    is_lqr = isinstance(controller, Regulator) and not controller.state_dependent
    return is_lqr or isinstance(controller, TensorTrain)


def portable_law(controller: Controller, name: str, mu: ArrayLike | None = None) -> PortableLaw:
    notes = []
    if flags := controller.info.get("flags"):
        notes.append(f"WARNING: on the full model, {name} {' and '.join(map(str, flags))}.")
    elif "test" not in controller.info:
        notes.append(f"{name} has not been evaluated on a full model.")
    if isinstance(controller, TensorTrain):
        return PortableLaw(name, controller, notes)
    if not isinstance(controller, Regulator) or controller.state_dependent:
        raise InputError(
            f"Only an LQR or a tensor train can be written as source code, and {name} is neither. "
            "Export tt, which can be fitted to any controller (feedback.tt.teacher), or lqr."
        )
    given = controller.measurement.augmented(mu)
    if len(given) > 1:
        notes.append(f"{name} is fixed at mu = {given[1:].tolist()}. Export it again for another mu.")
    point, inputs = controller.operating_point(mu), controller.bounds.inputs
    linear = np.column_stack([point.u - point.gain @ point.z, np.zeros(inputs), point.gain])
    nothing = np.zeros_like(linear[:1])
    law = TrainLaw(nothing, nothing, linear, [np.zeros((1, 1, 1))], np.zeros((1, inputs, 1)))
    fixed = Measurement(controller.measurement.projector, controller.measurement.offset @ given[:, None])
    return PortableLaw(name, TensorTrain(fixed, controller.bounds, law, horizon=0.0), notes)


def identifier(name: str) -> str:
    """The name as part of an identifier of C or Python."""
    return re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40] or "controller"


def c_source(law: PortableLaw) -> str:
    controller, train = law.controller, law.controller.train
    arrays = _arrays(controller) | {"cores": np.concatenate([core.ravel() for core in train.cores])}
    largest = np.finfo(float).max  # stands for no bound, since infinity would need math.h
    finite = {name: np.clip(value, -largest, largest) for name, value in arrays.items()}
    tables = [
        f"static const double {name}[{value.size}] = {{\n{_rows(value, ', ')}\n}};" for name, value in finite.items()
    ]
    return _fill(
        "controller.c",
        header=_comment(" * ", f"The controller {law.name}", law.notes),
        prefix=f"spod_{identifier(law.name)}",
        tables="\n".join(tables),
        dofs=controller.measurement.projector.shape[1],
        modes=controller.modes,
        parameters=controller.measurement.parameters,
        inputs=controller.bounds.inputs,
        depth=len(train.cores),
        features=len(train.features),
        rank=train.rank,
        nodes=", ".join(str(core.shape[1]) for core in train.cores),
        ranks=", ".join(["1", *(str(core.shape[2]) for core in train.cores)]),
        horizon=repr(controller.horizon),
    )


def python_source(law: PortableLaw) -> str:
    cores = ",\n".join(map(_python_array, law.controller.train.cores))
    return _fill(
        "controller.py",
        header=_comment("# ", f"The controller {law.name}", law.notes),
        tables=f"{_python_tables(_arrays(law.controller))}\ncores = [\n{cores},\n]",
        horizon=repr(law.controller.horizon),
    )


def control_source(linear: Mapping[str, Array], notes: Sequence[str]) -> str:
    header = _comment("# ", "The linearised reduced model", notes)
    return _fill("linearisation.py", header=header, tables=_python_tables(linear))


def _arrays(controller: TensorTrain) -> dict[str, Array]:
    return {
        "projector": controller.measurement.projector,
        "offset": controller.measurement.offset,
        "lower": controller.bounds.lower,
        "upper": controller.bounds.upper,
        **{name: getattr(controller.train, name) for name in ("coordinates", "features", "linear", "head")},
    }


def _fill(template: str, **values: object) -> str:
    text = (resources.files(__package__) / "templates" / f"{template}.in").read_text(encoding="utf-8")
    return Template(text).substitute(values)


def _comment(mark: str, title: str, notes: Sequence[str]) -> str:
    """Lines of a comment. Only characters that cannot end it, in C or in Python, are kept."""
    paragraphs = [
        f"Written by spod_fenicsx {__version__}, format version {FORMAT_VERSION}.",
        f"{title}.",
        *notes,
    ]
    safe = (re.sub(r"[^A-Za-z0-9 .,:;=()\[\]%'+-]", "_", paragraph) for paragraph in paragraphs)
    return "\n".join(mark + line for paragraph in safe for line in textwrap.wrap(paragraph, 100))


def _rows(values: Array, separator: str) -> str:
    """Four numbers a line, each with the digits that read back exactly."""
    numbers = [repr(value) for value in np.ravel(values).astype(float).tolist()]
    lines = (separator.join(numbers[start : start + 4]) for start in range(0, len(numbers), 4))
    return f"{separator.strip()}\n".join(f"    {line}" for line in lines)


def _python_array(values: Array) -> str:
    # Python compiles one string far faster than a million literals.
    return f'np.array("""\n{_rows(values, " ")}\n""".split(), dtype=float).reshape({values.shape})'


def _python_tables(arrays: Mapping[str, Array]) -> str:
    return "\n".join(f"{name} = {_python_array(value)}" for name, value in arrays.items())
