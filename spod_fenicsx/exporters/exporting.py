"""Which files an export makes, from what, and where."""

import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.sampling import parse_mu
from spod_fenicsx.case.schema import Case, Parameters
from spod_fenicsx.case.text import brief, suggest
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.exporters.fmu import is_our_fmu, write_fmu
from spod_fenicsx.exporters.openfoam.files import is_coupled_rig, openfoam_writers
from spod_fenicsx.exporters.operators import linearised, named_operators, write_mat, write_npz
from spod_fenicsx.exporters.source import c_sources, control_source, linear_rig_source, portable_law, python_source
from spod_fenicsx.exporters.templating import identifier
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.registry import read_controller
from spod_fenicsx.ownership import require_ours
from spod_fenicsx.reduced import ReducedModel, load_model
from spod_fenicsx.storage import PathLike, write_text

_SUFFIXES = {"npz": ".npz", "mat": ".mat", "c": ".c", "python": ".py", "control": ".py", "fmu": ".fmu", "openfoam": ""}
_OF_MODELS, _OF_CONTROLLERS = ("npz", "mat", "control"), ("c", "python", "fmu", "openfoam")
_OF_RIGS = {"fmu": "be an FMU", "openfoam": "be coupled to OpenFOAM", "control": "be linearised"}
_PREFERRED = ("tt", "lqr-reference", "lqr", "rig")

type _Writers = dict[str, Callable[[Path], None]]


@dataclass(frozen=True)
class Export:
    """The files that were written, and what their user must know, such as a controller's flags.

    Each C file has one of the `headers` beside it.
    """

    files: list[Path]
    notes: list[str]
    headers: list[Path]

    def __repr__(self) -> str:
        return "\n  ".join([f"<Export: {', '.join(map(str, self.files + self.headers))}>", *self.notes])


def export(
    source: PathLike,
    output: PathLike | None = None,
    *,
    format: str | None = None,
    controller: str | None = None,
    mu: str | Sequence[float] | Array | None = None,
) -> Export:
    """What `spod export` does. `source` is a run folder, a model's file or a controller's file.

    `output` is a file, whose suffix implies the format, or a folder, by default `export` in the run folder.
    `format` is "npz", "mat", "control", "c", "python", "fmu" or "openfoam". Without one, all of the first five that
    apply are written.
    `controller` names one of a run folder's. `mu` fixes the
    parameters of the operators, an LQR or a linearised rig.
    """
    source = Path(source)
    folder, file, format = _destination(source, output, format)
    model, controllers = _contents(source, controller, format)
    values, notes = _parameters(mu, model, controllers)
    writers: _Writers = {}
    if model is not None:
        writers |= _model_writers(model, values, format, notes)
    headers: dict[Path, str] = {}
    for name, chosen in controllers.items():
        if format in _OF_RIGS and chosen.law != "rig":
            raise InputError(f"Only a rig can {_OF_RIGS[format]}, and {name} is none. Export rig, or use the format c.")
        if (law := portable_law(chosen, name, values, _model_of(source, chosen))) is None:
            raise InputError(
                f"Only a rig, an LQR or a tensor train can be written as source code, and {name} is none of them. "
                "Export tt, which can be fitted to any controller (feedback.tt.teacher), or rig."
            )
        notes += law.notes
        stem = f"{identifier(name)}_controller"
        if format in (None, "c"):
            headers[(file or folder / stem).with_suffix(".h")], text = c_sources(law)
            writers[f"{stem}.c"] = partial(write_text, text=text)
        if format == "python" or (format is None and chosen.senses == "state"):
            writers[f"{stem}.py"] = partial(write_text, text=python_source(law))
        if format == "fmu":
            writers[f"{identifier(name)}.fmu"] = partial(write_fmu, law=law)
        if format == "control":
            writers[f"{identifier(name)}_linearisation.py"] = partial(write_text, text=linear_rig_source(law, values))
        if format == "openfoam":
            writers |= openfoam_writers(law)
    files = [file or folder / name for name in writers]
    for path in files:
        if (kind := _kind_of(path)) not in ("", "set of operators") and not is_coupled_rig(path):
            raise InputError(f"{path} holds a {kind}, which the export would destroy. Choose another path.")
    require_ours(path for path in [*files, *headers] if not (_is_our_mat(path) or is_our_fmu(path)))
    for path, write in zip(files, writers.values(), strict=True):
        write(path)
    for path, text in headers.items():
        write_text(path, text)
    return Export(files, notes, list(headers))


def _destination(source: Path, output: PathLike | None, format: str | None) -> tuple[Path, Path | None, str | None]:
    """The folder, the one file if `output` names it, and the format."""
    if format is not None and format not in _SUFFIXES:
        raise InputError(f"There is no format {brief(format)}. {suggest(str(format), _SUFFIXES)}")
    if output is None:
        home = source if source.is_dir() else source.parent
        return (home.parent if home.name == "controllers" else home) / "export", None, format
    path = Path(output)
    if format == "openfoam" and path.is_file():
        raise InputError(f"The format openfoam has several files, and {path} is no folder. Name a folder.")
    if path.is_dir() or not path.suffix or format == "openfoam":
        return path, None, format
    implied = [name for name, suffix in _SUFFIXES.items() if suffix == path.suffix.lower()]
    if not implied or format not in (None, *implied):
        wanted = _SUFFIXES[format] if format else ".npz, .mat, .c, .py or .fmu"
        raise InputError(f"{path} has the wrong suffix. Name a file that ends in {wanted}, or a folder.")
    return path.parent, path, format or implied[0]


def _contents(source: Path, name: str | None, format: str | None) -> tuple[ReducedModel | None, dict[str, Controller]]:
    """The model, if the format can use one, and the controllers to consider."""
    if source.is_dir():
        stored = {path.stem: path for path in sorted(source.glob("controllers/*.npz"))}
        if format in ("fmu", "openfoam") and name is None:
            name = "rig"
        if name is not None and name not in stored:
            cure = suggest(name, stored) if stored else "Run `spod fit` first."
            if name == "rig":
                cure = "Run `spod fit` on a case with sensors."
            raise InputError(f"{source} has no controller {brief(name)}. {cure}")
        names = [name] if name else [known for known in _PREFERRED if known in stored]
        if format in _OF_CONTROLLERS or (format == "control" and name == "rig"):
            if not names:
                raise InputError(f"{source} has no tt or lqr controller. Run `spod fit`, or give --controller.")
            return None, {names[0]: _current(source, stored[names[0]])}
        if not (source / "model.npz").exists():
            raise InputError(f"{source} has no model.npz. Name a run folder, after `spod reduce` or `spod run`.")
        if format and name:
            raise InputError(f"The format {format} holds the model, not a controller. Drop --controller.")
        return load_model(source / "model.npz"), {} if format else {n: _current(source, stored[n]) for n in names}
    if name is not None:
        raise InputError(f"--controller chooses within a run folder, and {source} is none. Drop one of them.")
    if _kind_of(source) != "controller":
        model = load_model(source)
        if format in _OF_CONTROLLERS:
            raise InputError(f"The format {format} needs a controller, and {source} is a model. Name the run folder.")
        return model, {}
    controller = read_controller(source)
    if format not in _OF_MODELS or (format == "control" and controller.law == "rig"):
        return None, {source.stem: controller}
    if not isinstance(own := getattr(controller, "model", None), ReducedModel):
        raise InputError(f"The format {format} needs a model, and {source} holds none. Name the run folder.")
    return own, {}


def _current(folder: Path, path: Path) -> Controller:
    """A run folder's controller, unless the model beside it has been built anew since."""
    controller = read_controller(path)
    if not (folder / "model.npz").exists():
        return controller
    model, own = load_model(folder / "model.npz"), controller.measurement.projector
    if "model" in controller.info:
        outdated = controller.info["model"] != model.provenance.get("key")
    else:  # format 1 did not say
        outdated = controller.senses == "state" and not np.array_equal(own, model.projector[: len(own)])
    if outdated:
        raise InputError(
            f"{path} belongs to an earlier model than {folder / 'model.npz'}. Run `spod fit` to renew it, "
            "or export either file by its own path."
        )
    return controller


def _model_of(source: Path, controller: Controller) -> ReducedModel | None:
    """For a rig that does not describe itself: the model that it was designed on, if its run folder is at hand."""
    path = (source if source.is_dir() else source.absolute().parent.parent) / "model.npz"
    if controller.law != "rig" or "description" in controller.info or _kind_of(path) != "model":
        return None
    model = load_model(path)
    return model if "model" in controller.info and controller.info["model"] == model.provenance.get("key") else None


def _is_our_mat(path: Path) -> bool:
    """MATLAB files cannot carry our mark, so they are known by their variables."""
    from scipy.io import whosmat

    try:
        return path.suffix.lower() == ".mat" and {"format_version", "F_yu", "C_mu"} <= {
            name for name, *_ in whosmat(path)
        }
    except Exception:  # whatever SciPy makes of a file that is missing or of another kind
        return False


def _kind_of(path: Path) -> str:
    """What a file of ours says that it holds; the real readers report why any other file is unusable."""
    with (
        suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
        path.open("rb") as stream,
        np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive,
    ):
        return str(archive["kind"])
    return ""


def _parameters(
    mu: str | Sequence[float] | Array | None, model: ReducedModel | None, controllers: dict[str, Controller]
) -> tuple[Array | None, list[str]]:
    if mu is None:
        return None, []
    count = (model or next(iter(controllers.values()))).measurement.parameters
    if not count:
        return None, ["mu does not enter the dynamics here, so it changes nothing."]
    trains = [name for name, controller in controllers.items() if controller.law == "tensor-train"]
    values = parse_mu(mu, Case.model_construct(parameters=Parameters(count=count)))
    return values, [f"{name} is not fixed at this mu: it takes mu as an argument." for name in trains]


def _model_writers(model: ReducedModel, mu: Array | None, format: str | None, notes: list[str]) -> _Writers:
    """Adds its remarks to `notes`."""
    writers: _Writers = {
        f"operators.{kind}": partial(write, operators=named_operators(model, mu))
        for kind, write in (("npz", write_npz), ("mat", write_mat))
        if format in (None, kind)
    }
    if writers and model.interpolation is not None:
        notes.append("The dynamics are not quadratic: add the interpolated term, in the entries deim_*.")
    if format in (None, "control"):
        at = [f"It belongs to mu = {model.measurement.augmented(mu)[1:].tolist()}."] if model.parameters else []
        try:
            writers["linearisation.py"] = partial(write_text, text=control_source(linearised(model, mu, None), at))
        except NumericalError as error:
            if format:
                raise
            notes.append(f"There is no linearisation. {error}")
    return writers
