"""A rig as a Functional Mock-up Unit: FMI 2.0 for co-simulation, with its C sources and this platform's binary."""

import io
import os
import shlex
import subprocess
import sys
import uuid
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from spod_fenicsx import __version__
from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.exporters.datasheet import Datasheet, period_of
from spod_fenicsx.exporters.source import PortableLaw, c_sources
from spod_fenicsx.exporters.templating import c_tables, comment, fill, identifier
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.ownership import MARK
from spod_fenicsx.storage import atomic_file

_BINARIES = {"linux": "linux64/{}.so", "darwin": "darwin64/{}.dylib", "win32": "win64/{}.dll"}
_ABILITIES = ("canHandleVariableCommunicationStepSize", "canNotUseMemoryManagementFunctions", "canGetAndSetFMUstate")


def write_fmu(path: Path, law: PortableLaw) -> None:
    rig = law.controller
    assert isinstance(rig, Rig)
    model, period = f"spod_{identifier(law.name)}", period_of(rig)
    header, source = c_sources(law)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, source)}}}"
    interface = fill(
        "fmu.c",
        header=comment(" * ", f"The controller {law.name} behind the FMI 2.0 functions for co-simulation", []),
        prefix=model,
        guid=guid,
        period=repr(period),
        setpoints=len(rig.setpoints.names) if rig.setpoints else 0,
        tables=c_tables({"unit_rest": rig.bounds.clip(np.zeros(rig.bounds.inputs)), "unit_wanted": _starts(rig)}),
    )
    types = fill("fmi_types.h", header=comment(" * ", "The few types of FMI 2.0 that fmu.c uses", []))
    sources = {"rig.h": header, "rig.c": source, "fmi_types.h": types, "fmu.c": interface}
    members = {
        "modelDescription.xml": _description(law, rig, model, guid, period),
        f"binaries/{_BINARIES.get(sys.platform, _BINARIES['linux']).format(model)}": _compiled(sources),
    } | {f"sources/{name}": text.encode() for name, text in sources.items()}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.comment = MARK.encode()
        for name, data in members.items():
            archive.writestr(name, data)
    with atomic_file(path) as stream:
        stream.write(content.getvalue())


def is_our_fmu(path: Path) -> bool:
    """An archive carries our mark at its end, as its comment."""
    try:
        with zipfile.ZipFile(path) as archive:
            return path.suffix.lower() == ".fmu" and archive.comment == MARK.encode()
    except (OSError, zipfile.BadZipFile):
        return False


def _description(law: PortableLaw, rig: Rig, model: str, guid: str, period: float) -> bytes:
    """Value references count the readings, the controls, `trusted` (the only Boolean), and the set-points."""
    sheet = Datasheet.of(rig, law.wiring)
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=_printable(law.name),
        guid=guid,
        description=_printable(" ".join(["Feedback from sensor readings.", *law.notes, *sheet.plant, *sheet.timing])),
        generationTool=f"spod_fenicsx {__version__}",
    )
    abilities = dict.fromkeys(_ABILITIES, "true")
    files = SubElement(SubElement(root, "CoSimulation", abilities, modelIdentifier=model), "SourceFiles")
    for name in ("rig.c", "fmu.c"):
        SubElement(files, "File", name=name)
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError", description="Why a call failed")
    SubElement(root, "DefaultExperiment", startTime="0", stopTime=repr(100 * period), stepSize=repr(period))

    variables, sensors = SubElement(root, "ModelVariables"), rig.sensors.count

    def declare(name: str, about: str, **attributes: str) -> Element:
        reference = str(len(variables))
        return SubElement(
            variables, "ScalarVariable", attributes, name=name, valueReference=reference, description=_printable(about)
        )

    for number, about in enumerate(sheet.sensors, 1):
        SubElement(declare(f"reading_{number}", about, causality="input"), "Real", start="0")
    output = {"causality": "output", "variability": "discrete"}
    for number, (about, *ends) in enumerate(zip(sheet.inputs, rig.bounds.lower, rig.bounds.upper, strict=True), 1):
        limits = {name: repr(float(end)) for name, end in zip(("min", "max"), ends, strict=True) if np.isfinite(end)}
        SubElement(declare(f"u_{number}", about, **output), "Real", limits)
    SubElement(declare("trusted", "false while the loop has fallen back", **output), "Boolean")
    outputs = range(sensors + 1, len(variables) + 1)
    if (points := rig.setpoints) is not None:
        for name, (low, high), start in zip(points.names, points.ranges.tolist(), _starts(rig).tolist(), strict=True):
            values = {"start": start, "min": low, "max": high}
            about = f"The value at which to hold {name}. The output is free until this is set."
            variable = declare(_printable(f"setpoint_{name}"), about, causality="input")
            SubElement(variable, "Real", {key: repr(value) for key, value in values.items()})

    structure = SubElement(root, "ModelStructure")
    for kind in ("Outputs", "InitialUnknowns"):
        unknowns = SubElement(structure, kind)
        for index in outputs:
            SubElement(unknowns, "Unknown", index=str(index), dependencies="")
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True))


def _starts(rig: Rig) -> Array:
    """What the set-points show until they are set. C has no empty array."""
    points = rig.setpoints
    return np.zeros(1) if points is None else np.clip(points.natural[:, 0], *points.ranges.T)


def _printable(text: str) -> str:
    """XML has no escape for control characters."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def _compiled(sources: dict[str, str]) -> bytes:
    """Without -march=native, so that the library also runs on other machines of this platform."""
    compiler = shlex.split(os.environ.get("CC", "")) or ["cc"]
    options = ["-std=c99", "-O3", "-shared", "-fPIC", "-fvisibility=hidden", "-DSPOD_WITHOUT_FMI_HEADERS"]
    options += ["rig.c", "fmu.c", "-o", "library"]
    cure = "Install gcc, or name a C compiler in CC. The format c needs none."
    with TemporaryDirectory(prefix="spod_fenicsx-") as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        try:
            done = subprocess.run([*compiler, *options], cwd=folder, capture_output=True, text=True, errors="replace")
        except OSError as error:
            raise InputError(f"An FMU needs the C compiler '{compiler[0]}': {error.strerror}. {cure}") from None
        if done.returncode or not Path(folder, "library").exists():
            raise InputError(f"'{compiler[0]}' could not compile the FMU. {cure}\n{done.stderr[-500:]}".rstrip())
        return Path(folder, "library").read_bytes()
