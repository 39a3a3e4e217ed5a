"""`spod stability`: the rightmost eigenvalues of the equation, linearised at its steady state."""

from math import isfinite
from pathlib import Path

from spod_fenicsx.arrays import Array
from spod_fenicsx.cli.console import Answer
from spod_fenicsx.cli.single import with_full_model
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.linearisation import spectrum_at
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.fem.solvers.search import MOST_EIGENVALUES
from spod_fenicsx.ownership import MARK, require_picture
from spod_fenicsx.parallel import on_root
from spod_fenicsx.report.slices import Slices
from spod_fenicsx.report.stability_picture import stability_picture
from spod_fenicsx.report.triangulation import triangulate
from spod_fenicsx.stack import MPI
from spod_fenicsx.storage import atomic_file

_USUAL_COUNT = 10


def analyse_case(
    source: str, overrides: list[str], ranks: int | None, mu: str | None, count: int | None, output: Path | None
) -> Answer:
    """All modes that grow are counted. Without a `count`, all of them are listed too."""
    picture = output or Path(f"{Path(source).stem}-stability.png")
    if count is not None and not 1 <= count <= MOST_EIGENVALUES:
        raise InputError(f"--count is {count}. Ask for 1 to {MOST_EIGENVALUES} eigenvalues.")
    on_root(MPI.COMM_WORLD, lambda: require_picture(picture))

    def work(full: FullModel, values: Array) -> dict:
        found = spectrum_at(full, values, full.steady_state(values), count or _USUAL_COUNT, growing=True)
        if not len(found.values):
            raise InputError("The boundary conditions fix the whole state, so it has no modes. Refine the mesh.")
        grid = triangulate(full)

        def draw() -> None:
            view = grid.view if isinstance(grid, Slices) else ""
            fields = grid.fields(found.modes[:, 0].real)
            figure = stability_picture(found.values, grid.points, grid.triangles, fields, view)
            with atomic_file(picture) as stream:
                figure.savefig(stream, format="png", dpi=140, metadata={"Software": MARK})

        on_root(full.comm, draw)
        return {
            "eigenvalues": [[value.real, value.imag] for value in found.values[:count]],
            "residuals": found.residuals[:count].tolist(),
            "growing": int(found.growing.sum()),
            "searched": {"right_of": found.line, "within": found.reach if isfinite(found.reach) else None},
            "picture": str(picture),
        }

    data = with_full_model(source, overrides, ranks, mu, work)
    return Answer(data, _text(data) if data else "")


def _text(data: dict) -> str:
    lines = [f"{'growth rate':>14} {'angular frequency':>18} {'residual':>10}"]
    for (real, imaginary), residual in zip(data["eigenvalues"], data["residuals"], strict=True):
        lines.append(f"{real:14.6g} {imaginary:18.6g} {residual:10.0e}")
    growing, line, reach = data["growing"], data["searched"]["right_of"], data["searched"]["within"]
    if reach is None:
        lines.append(f"Searched: all growth rates above {line:.6g}, at all frequencies.")
    else:
        lines.append(
            f"Searched: growth rates above {line:.6g}, but only within {reach:.3g} of that point. Further out, "
            "undamped modes lie too close together to be told apart, and some of them may grow."
        )
    if growing > len(data["eigenvalues"]):
        verdict = f"{'At least ' if line > 0 else ''}{growing} modes grow, more than are listed."
    else:
        verdict = f"{'At least ' if line > 0 else ''}{growing or 'None'} of these modes grow."
    return "\n".join([*lines, f"{verdict} The picture is {data['picture']}"])
