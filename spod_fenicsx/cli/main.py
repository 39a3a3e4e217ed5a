"""The commands and their arguments."""

import os
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, CycloptsError, Parameter

from spod_fenicsx import __version__
from spod_fenicsx.case.paths import builtin_names
from spod_fenicsx.cli.console import is_first_rank, run_command

app = App(
    name="spod",
    help="From a finite-element flow model to a fast feedback controller. CASE is a TOML file, or one of "
    f"{', '.join(builtin_names())}. Commands work alone or under mpirun.",
    version=__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=()),
)


@Parameter(name="*")
@dataclass
class Options:
    overrides: Annotated[
        list[str],
        Parameter(name="--set", help="KEY=VALUE with a dotted key; repeatable.", json_list=False, show_default=False),
    ] = field(default_factory=list)
    as_json: Annotated[
        bool, Parameter(name="--json", help="Print one JSON object, and nothing else.", show_default=False)
    ] = False
    ranks_per_sample: Annotated[int | None, Parameter(help="Ranks that share the mesh of one sample.")] = None


type _Stage = Literal["snapshots", "reduce", "fit", "evaluate", "report"]
Folder = Annotated[Path | None, Parameter(name=["--output", "-o"], help="The run folder; runs/CASE by default.")]
Mu = Annotated[str | None, Parameter(help="The parameters, as A,B,...; zero by default.", allow_leading_hyphen=True)]
Fields = Annotated[Path | None, Parameter(help="Write the states for ParaView, to a .xdmf or .bp (VTX) path.")]
_DEFAULTS = Options()


def _add_stage(name: str, stage: _Stage, description: str) -> None:
    def command(case: str, /, *, output: Folder = None, options: Options = _DEFAULTS) -> None:
        def work() -> object:
            from spod_fenicsx.cli.stages import run_stage

            return run_stage(stage, case, output, options.overrides, options.ranks_per_sample or 1)

        run_command(work, options.as_json)

    app.command(command, name=name, help=description, sort_key=len(list(app)))


_add_stage("run", "report", "Every stage; a second call computes only what is missing or outdated.")
_add_stage("snapshots", "snapshots", "Solve the optimal control problem of each training sample.")
_add_stage("reduce", "reduce", "Compute the basis and the reduced model.")
_add_stage("fit", "fit", "Build the controllers, and judge the rig on a refined plant.")
_add_stage("evaluate", "evaluate", "Rank the controllers on test samples, with the full model.")
_add_stage("report", "report", "Write report.html.")


@app.command
def challenge(
    folder: Annotated[Path, Parameter(name="DIR", help="A run folder with a rig.")], /, *, options: Options = _DEFAULTS
) -> None:
    """Run the rig on a refined plant and under each mismatch, and find how much it bears."""

    def work() -> object:
        from spod_fenicsx.cli.challenge import challenge_folder

        return challenge_folder(folder, options.overrides, options.ranks_per_sample or 1)

    run_command(work, options.as_json)


@app.command
def simulate(
    case: str,
    /,
    *,
    mu: Mu = None,
    controller: Annotated[Path | None, Parameter(help="A controller's file; no control by default.")] = None,
    duration: Annotated[float | None, Parameter(help="The time to run for; time.end by default.")] = None,
    fields: Fields = None,
    series: Annotated[Path | None, Parameter(help="Write the time series to this CSV file.")] = None,
    plot: Annotated[Path | None, Parameter(help="Draw the time series in this PNG file.")] = None,
    setpoint: Annotated[
        list[str] | None, Parameter(help="NAME=VALUE for a rig, with a number or an expression in t.", json_list=False)
    ] = None,
    options: Options = _DEFAULTS,
) -> None:
    """One run of the full model."""

    def work() -> object:
        from spod_fenicsx.cli.single import simulate_case

        ranks = options.ranks_per_sample
        return simulate_case(
            case, options.overrides, ranks, mu, controller, fields, duration, series, plot, setpoint or []
        )

    run_command(work, options.as_json)


@app.command
def optimize(case: str, /, *, mu: Mu = None, fields: Fields = None, options: Options = _DEFAULTS) -> None:
    """One optimal control of the full model."""

    def work() -> object:
        from spod_fenicsx.cli.single import optimize_case

        return optimize_case(case, options.overrides, options.ranks_per_sample, mu, fields)

    run_command(work, options.as_json)


@app.command
def stability(
    case: str,
    /,
    *,
    mu: Mu = None,
    count: Annotated[int | None, Parameter(help="How many eigenvalues. By default ten, and all that grow.")] = None,
    output: Annotated[
        Path | None, Parameter(name=["--output", "-o"], help="The picture; CASE-stability.png by default.")
    ] = None,
    options: Options = _DEFAULTS,
) -> None:
    """The rightmost eigenvalues at the steady state without control, and a picture of the leading mode."""

    def work() -> object:
        from spod_fenicsx.cli.stability import analyse_case

        return analyse_case(case, options.overrides, options.ranks_per_sample, mu, count, output)

    run_command(work, options.as_json)


@app.command
def response(
    case: str,
    /,
    *,
    mu: Mu = None,
    controller: Annotated[Path | None, Parameter(help="A rig.npz, for its loop's eigenvalues and margins.")] = None,
    frequencies: Annotated[str | None, Parameter(help="The range of angular frequencies, like 0.1,100.")] = None,
    output: Annotated[
        Path | None, Parameter(name=["--output", "-o"], help="The picture; CASE-response.png by default.")
    ] = None,
    options: Options = _DEFAULTS,
) -> None:
    """The frequency response at the steady state, where to place actuators and sensors, and a rig's margins."""

    def work() -> object:
        from spod_fenicsx.cli.response import respond

        return respond(case, options.overrides, options.ranks_per_sample, mu, controller, frequencies, output)

    run_command(work, options.as_json)


@app.command
def check(
    case: str,
    /,
    *,
    output: Annotated[
        Path | None, Parameter(name=["--output", "-o"], help="The picture; CASE-mesh.png by default.")
    ] = None,
    convergence: Annotated[
        bool, Parameter(help="Also compare with a finer mesh and a shorter time step.", show_default=False)
    ] = False,
    options: Options = _DEFAULTS,
) -> None:
    """Check a case and its mesh, print their sizes, and draw the mesh's groups."""

    def work() -> object:
        from spod_fenicsx.cli.check import check_case

        return check_case(case, options.overrides, output, convergence=convergence)

    run_command(work, options.as_json)


@app.command
def init(name: str, /) -> None:
    """Print a built-in case, with comments, to start your own from."""

    def work() -> object:
        from spod_fenicsx.case import builtin_text
        from spod_fenicsx.cli.console import Answer

        return Answer({}, builtin_text(name).rstrip("\n"))

    run_command(work, as_json=False)


@app.command
def export(
    source: Annotated[Path, Parameter(name="DIR", help="A run folder, a model's file or a controller's file.")],
    /,
    *,
    format: Annotated[
        Literal["npz", "mat", "control", "c", "python", "fmu", "openfoam"] | None,
        Parameter(help="By default what the output's suffix implies, or else all that apply but fmu and openfoam."),
    ] = None,
    controller: Annotated[
        str | None, Parameter(help="For c and python: tt by default; rig, or an LQR. For fmu and openfoam: rig.")
    ] = None,
    mu: Mu = None,
    output: Annotated[
        Path | None, Parameter(name=["--output", "-o"], help="A file or a folder; DIR/export by default.")
    ] = None,
    as_json: Annotated[
        bool, Parameter(name="--json", help="Print one JSON object, and nothing else.", show_default=False)
    ] = False,
) -> None:
    """Write the reduced operators, their linearisation, or a controller as C, Python, an FMU or for OpenFOAM."""

    def work() -> object:
        from spod_fenicsx.cli.export import export_files

        return export_files(source, output, format, controller, mu)

    run_command(work, as_json)


def main() -> None:
    # Before NumPy loads: ranks fill the cores, so threads would only get in each other's way.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    try:
        app(exit_on_error=False, print_error=is_first_rank())
    except CycloptsError:
        sys.exit(2)
