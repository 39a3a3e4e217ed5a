"""Controllers and linearisations as source files that stand alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.exporters.datasheet import Datasheet, period_of, verdict_of
from spod_fenicsx.exporters.linear_rig import linear_rig
from spod_fenicsx.exporters.templating import c_tables, comment, fill, identifier, python_array, python_tables
from spod_fenicsx.exporters.wiring import Entry, wiring_of
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.compensator import Compensator
from spod_fenicsx.feedback.estimation.filter import MEMORY, SURPRISE
from spod_fenicsx.feedback.estimation.predictive import LENGTHS, WORTHWHILE, Predictive
from spod_fenicsx.feedback.estimation.rig import LOST, Rig
from spod_fenicsx.feedback.estimation.setpoints import SLOWER
from spod_fenicsx.feedback.estimation.trust import LONGEST_WAIT, PROBATION
from spod_fenicsx.feedback.estimation.watch import AWAY, FAINT, REPEATS
from spod_fenicsx.feedback.registry import entry_of, resolve
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, TrainLaw
from spod_fenicsx.optimal import Bounds
from spod_fenicsx.reduced import ReducedModel

# Doubles that the C code handles together; its rows are padded to a multiple.
_BLOCK = 8


@dataclass(frozen=True)
class PortableLaw:
    """A controller as a tensor train or a rig, with its name and what its user must know. A rig has `wiring`.

    A train's command may change by `slew` from one call to the next. A rig holds its own limit.
    """

    name: str
    controller: TensorTrain | Rig
    notes: list[str]
    slew: Array
    wiring: Entry


def portable_law(
    controller: Controller, name: str, mu: ArrayLike | None = None, model: ReducedModel | None = None
) -> PortableLaw | None:
    """None for a controller that solves an equation at each call. `model` is the one that it was designed on."""
    entry = entry_of(controller.law)
    if not (entry and entry.export and (found := resolve(entry.export)(controller, name, mu))):
        return None
    notes = verdict_of(controller)
    if flags := controller.info.get("flags"):
        notes.append(f"WARNING: on the full model, {name} {' and '.join(map(str, flags))}.")
    elif not {"test", "verdict"} & controller.info.keys():
        notes.append(f"{name} has not been evaluated on a full model.")
    slew = np.full(controller.bounds.inputs, np.inf)
    if limit := controller.info.get("rate_limit"):
        slew = limit["period"] * np.array(limit["rate"])
        notes.append(
            f"{name} has a rate limit. Call the function step every {limit['period']:.9g} units of time to keep it. "
            "The other functions have no memory, and give the law without that limit."
        )
    wiring = wiring_of(controller, model) if isinstance(controller, Rig) else {}
    return PortableLaw(name, found[0], notes + found[1], slew, wiring)


def c_sources(law: PortableLaw) -> tuple[str, str]:
    """The header, and the source, which repeats the header so that it compiles alone."""
    controller, notes = law.controller, law.notes
    prefix, inputs = f"spod_{identifier(law.name)}", controller.bounds.inputs
    if isinstance(controller, Rig):
        template, values = "rig", _rig_values(controller)
        values |= _inner_sources(controller, values | {"prefix": prefix, "inputs": inputs})
        values |= _setpoint_sources(controller, prefix)
        notes = [*notes, *Datasheet.of(controller, law.wiring).paragraphs]
    else:
        template, values = "controller", _train_values(controller, law.slew)
    values |= {
        "header": comment(" * ", f"The controller {law.name}", notes),
        "prefix": prefix,
        "inputs": inputs,
        "numbers": fill("numbers.c", inputs=inputs),
    }
    header = fill(f"{template}.h", **values)
    return header, fill(f"{template}.c", declarations=header, **values)


def python_source(law: PortableLaw) -> str:
    controller = law.controller
    if isinstance(controller, Rig):
        raise InputError(
            f"In Python, {law.name} runs from its file, with NumPy alone: use load_controller. Or ask for C."
        )
    tables = python_tables(_projection(controller) | _law(controller.train, controller.bounds) | {"slew": law.slew})
    cores = ",\n".join(map(python_array, controller.train.cores))
    return fill(
        "controller.py",
        header=comment("# ", f"The controller {law.name}", law.notes),
        tables=f"{tables}\ncores = [\n{cores},\n]",
        horizon=repr(controller.horizon),
    )


def control_source(linear: Mapping[str, Array], notes: Sequence[str]) -> str:
    header = comment("# ", "The linearised reduced model", notes)
    return fill("linearisation.py", header=header, tables=python_tables(linear))


def linear_rig_source(law: PortableLaw, mu: ArrayLike | None) -> str:
    rig = law.controller
    assert isinstance(rig, Rig)
    at = [f"It belongs to mu = {rig.measurement.augmented(mu)[1:].tolist()}."] if rig.measurement.parameters else []
    notes = [*law.notes, *at, *Datasheet.of(rig, law.wiring).paragraphs]
    header = comment("# ", f"The controller {law.name}, linearised", notes)
    return fill("linear_rig.py", header=header, tables=python_tables(linear_rig(rig, mu)), period=repr(period_of(rig)))


def _projection(controller: TensorTrain) -> dict[str, Array]:
    return {"projector": controller.measurement.projector, "offset": controller.measurement.offset}


def _law(train: TrainLaw, bounds: Bounds) -> dict[str, Array]:
    return vars(bounds) | {name: getattr(train, name) for name in ("coordinates", "features", "linear", "head")}


def _train_source(train: TrainLaw, bounds: Bounds) -> str:
    return fill(
        "train.c",
        tables=c_tables(_law(train, bounds) | {"cores": np.concatenate([core.ravel() for core in train.cores])}),
        width=train.linear.shape[1],
        depth=len(train.cores),
        features=len(train.features),
        rank=train.rank,
        nodes=", ".join(str(core.shape[1]) for core in train.cores),
        ranks=", ".join(["1", *(str(core.shape[2]) for core in train.cores)]),
    )


def _train_values(controller: TensorTrain, slew: Array) -> dict[str, object]:
    return {
        "train": _train_source(controller.train, controller.bounds),
        "tables": c_tables(_projection(controller) | {"slew": slew}),
        "dofs": controller.measurement.projector.shape[1],
        "modes": controller.modes,
        "parameters": controller.measurement.parameters,
        "horizon": repr(controller.horizon),
    }


def _inner_sources(rig: Rig, sizes: dict[str, object]) -> dict[str, object]:
    """The rig's law, and the types and fields that it adds to the loop."""
    law, types, memory = rig.inner, "", ""
    tables = {name: value for name, value in vars(law).items() if isinstance(value, np.ndarray)}
    if isinstance(law, Compensator):
        source = fill("compensator.c", order=len(law.initial), tables=c_tables(tables))
        return {"law": source, "types_of_law": types, "memory_of_law": f"\n    double state[{len(law.initial)}];"}
    if isinstance(law, Predictive):
        tables |= vars(rig.limits) | {"slopes": law.linear_terms, "lengths": np.array(LENGTHS)}
        values = sizes | {name: getattr(law, name) for name in ("horizon", "interval", "spread")}
        values |= {"worthwhile": repr(WORTHWHILE), "tables": c_tables(tables)}
        source, types, memory = (fill(name, **values) for name in ("predictive.c", "path.h", "predictive.h"))
    else:
        source = fill("rig_train.c", train=_train_source(law, rig.limits))
    return {"law": fill("command.c", law=source, **sizes), "types_of_law": types, "memory_of_law": memory.rstrip()}


def _setpoint_sources(rig: Rig, prefix: str) -> dict[str, object]:
    if (points := rig.setpoints) is None:
        nothing = "#define hold_setpoints(loop, readings, acting) ((void)0)\n"
        return {"setpoints": nothing, "memory_of_setpoints": "", "setter_of_setpoints": ""}
    count = len(points.names)
    tables = {name: getattr(points, name) for name in ("ranges", "natural", "shifts", "pushes", "forms")}
    tables["from_reading"] = points.read.astype(float)
    listed = [
        f"which = {i}: {points.names[i]}, from {low:g} to {high:g}." for i, (low, high) in enumerate(points.ranges)
    ]
    about = "Hold an output at this value from now on. NaN leaves it free, as at the start. Returns 0 if it is refused."
    return {
        "setpoints": fill(
            "setpoints.c", count=count, rate=repr(points.rate), slower=SLOWER, tables=c_tables(tables), prefix=prefix
        ),
        "memory_of_setpoints": f"\n    double wanted[{count}], expected[{count}], integral[{count}];"
        f"\n    int is_held[{count}], was_held[{count}];",
        "setter_of_setpoints": f"/*\n{comment(' * ', about, listed)}\n */\n"
        f"int {prefix}_set({prefix}_loop *loop, int which, double value);\n",
    }


def _rig_values(rig: Rig) -> dict[str, object]:
    estimator, envelope, dynamics = rig.estimator, rig.envelope, rig.estimator.dynamics
    if envelope is None:
        raise InputError("This rig has not been validated, so it has no range of trust. Export one that a study made.")
    modes, size, fallback = len(dynamics.hessians), len(estimator.mean), envelope.fallback
    used, narrow = dynamics.used, modes + -modes % (2 * _BLOCK)
    triangles = np.pad(dynamics.hessians[:, *used[np.array(np.tril_indices(len(used)))]], ((0, narrow - modes), (0, 0)))
    tables = {name: value for name, value in vars(estimator).items() if isinstance(value, np.ndarray)} | {
        "hessians": triangles.reshape(-1, 2 * _BLOCK, triangles.shape[1]).mT.astype(np.float32),
        "envelope": envelope.coordinates,
        "fallback": np.array([fallback.lower, fallback.upper]),
        "bounds": np.array([rig.bounds.lower, rig.bounds.upper]),
        "rest": rig.bounds.clip(np.zeros(rig.bounds.inputs)),
        "slew": rig.timing.slew,
        "faint": FAINT * np.sqrt(estimator.noise),
    }
    return {
        "tables": c_tables(tables),
        "sensors": rig.sensors.count,
        "parameters": size - modes - rig.hidden,
        "modes": modes,
        "size": size,
        "block": _BLOCK,
        "padded": max(narrow, size + -size % _BLOCK),
        "narrow": narrow,
        "used": ", ".join(map(str, used)),
        "count_used": len(used),
        "sides": len(envelope.coordinates),
        "hold": rig.timing.hold,
        "delay": rig.timing.delay,
        "listening": rig.listening,
        "patience": envelope.patience,
        "backoff": envelope.backoff,
        "probation": PROBATION,
        "longest_wait": LONGEST_WAIT,
        "repeats": REPEATS,
        "away": repr(AWAY),
        "calm": repr(min(rig.settling.calm, 1e300)),
        "settling": rig.settling.periods,
        "lets_go": int(np.array_equal(fallback.lower, fallback.upper)),
        "second_order": int(dynamics.second_order),
        "iterations": dynamics.iterations,
        "dt": repr(dynamics.dt),
        "lead": repr(float(rig.lead + rig.timing.lag)),
        "lag": repr(float(rig.timing.lag)),
        "decay": repr(rig.timing.decay),
        "gain": repr(float(rig.timing.gain)),
        "most_gain": repr(estimator.reach[0]),
        "most_delay": repr(estimator.reach[1]),
        "floor": repr(estimator.floor),
        "most_strain": repr(min(rig.most_strain, 1e300)),
        "surprising": repr(SURPRISE),
        "memory": repr(MEMORY),
        "doubt": repr(rig.estimator.doubt),
        "lost": repr(LOST),
    }
