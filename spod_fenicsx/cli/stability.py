"""`spod stability`: the rightmost eigenvalues of the equation, linearised at its steady state."""

from pathlib import Path

from spod_fenicsx.arrays import Array
from spod_fenicsx.cli.console import Answer
from spod_fenicsx.cli.single import with_full_model
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.ownership import MARK, require_picture
from spod_fenicsx.parallel import on_root
from spod_fenicsx.report.slices import Slices
from spod_fenicsx.report.stability_picture import stability_picture
from spod_fenicsx.report.triangulation import triangulate
from spod_fenicsx.stack import MPI
from spod_fenicsx.storage import atomic_file

_MOST_EIGENVALUES = 200


def analyse_case(
    source: str, overrides: list[str], ranks: int | None, mu: str | None, count: int, output: Path | None
) -> Answer:
    picture = output or Path(f"{Path(source).stem}-stability.png")
    if not 1 <= count <= _MOST_EIGENVALUES:
        raise InputError(f"--count is {count}. Ask for 1 to {_MOST_EIGENVALUES} eigenvalues.")
    on_root(MPI.COMM_WORLD, lambda: require_picture(picture))

    def work(full: FullModel, values: Array) -> dict:
        eigenvalues, modes = full.eigenmodes(values, full.steady_state(values), count)
        grid = triangulate(full)

        def draw() -> None:
            view = grid.view if isinstance(grid, Slices) else ""
            figure = stability_picture(eigenvalues, grid.points, grid.triangles, grid.fields(modes[:, 0].real), view)
            with atomic_file(picture) as stream:
                figure.savefig(stream, format="png", dpi=140, metadata={"Software": MARK})

        on_root(full.comm, draw)
        return {"eigenvalues": [[value.real, value.imag] for value in eigenvalues], "picture": str(picture)}

    data = with_full_model(source, overrides, ranks, mu, work)
    pairs = data.get("eigenvalues", [])
    largest = max((abs(complex(*pair)) for pair in pairs), default=0.0)
    growing = sum(real > 1e-9 * largest for real, _ in pairs)
    lines = [f"{'growth rate':>14} {'angular frequency':>18}", *(f"{real:14.6g} {imag:18.6g}" for real, imag in pairs)]
    return Answer(data, "\n".join([*lines, f"{growing or 'None'} of these modes grow. The picture is {picture}"]))
