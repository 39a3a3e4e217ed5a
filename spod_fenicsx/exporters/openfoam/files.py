"""The files that couple a rig to an OpenFOAM case: function objects, a script, and the rig itself."""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import partial
from pathlib import Path

from spod_fenicsx.errors import InputError
from spod_fenicsx.exporters.datasheet import Datasheet
from spod_fenicsx.exporters.openfoam.names import EXCHANGE, FUNCTIONS, patch_name
from spod_fenicsx.exporters.openfoam.patches import actuated_groups
from spod_fenicsx.exporters.openfoam.sensors import function_objects
from spod_fenicsx.exporters.source import PortableLaw
from spod_fenicsx.exporters.templating import comment, fill
from spod_fenicsx.exporters.wiring import Entry
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.registry import read_controller
from spod_fenicsx.storage import write_text

_RIG = "coupled_rig.npz"


def openfoam_writers(law: PortableLaw) -> dict[str, Callable[[Path], None]]:
    """What writes each file, by its name."""
    rig, wiring = copy(law.controller), law.wiring
    assert isinstance(rig, Rig)
    if "equation" not in wiring:
        raise InputError(f"{law.name} does not say what its sensors and inputs are. Export it from its run folder.")
    if wiring["equation"] != "navier-stokes":
        raise InputError(
            f"The OpenFOAM coupling serves the navier-stokes equation, and {law.name} is for {wiring['equation']}. "
            "Export the format c, and call it from your solver."
        )
    rig.info = rig.info | {"description": wiring, "exported_for": "openfoam"}
    script = fill("couple.py", header=comment("# ", f"The controller {law.name} for OpenFOAM", law.notes), rig=_RIG)
    notes = [*law.notes, *Datasheet.of(rig, wiring).paragraphs]
    return {
        FUNCTIONS: partial(write_text, text=dictionary(wiring, f"The controller {law.name} for OpenFOAM", notes)),
        "couple.py": partial(write_text, text=script),
        _RIG: rig.save,
    }


def is_coupled_rig(path: Path) -> bool:
    """Whether this is the copy of a rig that an earlier export wrote."""
    with suppress(InputError):
        return path.name == _RIG and read_controller(path).info.get("exported_for") == "openfoam"
    return False


def dictionary(wiring: Entry, title: str, notes: list[str]) -> str:
    """The function objects. The sensors come first, so that they are written before the solver waits."""
    actuated = actuated_groups(wiring)
    groups = dict.fromkeys([*actuated, *(group for each in wiring["sensors"] for group in each.get("groups", ()))])
    renamed = [f'Name the patch of "{group}" {patch_name(group)}.' for group in groups if patch_name(group) != group]
    every_step = {"writeControl": "timeStep", "writeInterval": "1"}
    functions = {name: entries | every_step for name, entries in function_objects(wiring).items()}
    functions[EXCHANGE] = {
        "type": "externalCoupled",
        "libs": '("libfieldFunctionObjects.so")',
        "commsDir": f'"<case>/{EXCHANGE}"',
        "initByExternal": "false",
        "regions": {"region0": {patch_name(group): {"readFields": "(U)", "writeFields": "()"} for group in actuated}},
    }
    return fill(
        FUNCTIONS,
        header=comment("// ", title, [*notes, *renamed]),
        patches=", ".join(map(patch_name, actuated)),
        functions=_entries(functions),
    )


def _entries(entries: Entry, indent: str = "") -> str:
    def entry(key: str, value: Entry | str) -> str:
        if isinstance(value, str):
            return f"{indent}{key} {value};\n"
        return f"{indent}{key}\n{indent}{{\n{_entries(value, indent + '    ')}{indent}}}\n"

    return "".join(entry(key, value) for key, value in entries.items())
