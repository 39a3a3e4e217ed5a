"""`spod response`: the full model's frequency response at its steady state and, with a rig, the loop's margins."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from spod_fenicsx.analysis.linear_model import LinearModel
from spod_fenicsx.analysis.margins import in_words, margins, require_rig
from spod_fenicsx.analysis.placement import Placement, placement
from spod_fenicsx.analysis.resolvent import Resolvent, resolvent
from spod_fenicsx.arrays import Array
from spod_fenicsx.cli.console import Answer
from spod_fenicsx.cli.single import with_full_model
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.loop.wiring import read_with_nodes
from spod_fenicsx.ownership import MARK, require_picture
from spod_fenicsx.parallel import on_root
from spod_fenicsx.report.response_pictures import bode_and_nyquist, gains_and_fields
from spod_fenicsx.report.slices import Slices
from spod_fenicsx.report.triangulation import Triangulation, triangulate
from spod_fenicsx.stack import MPI
from spod_fenicsx.storage import atomic_file
from spod_fenicsx.threads import one_thread


def respond(
    source: str,
    overrides: list[str],
    ranks: int | None,
    mu: str | None,
    controller: Path | None,
    frequencies: str | None,
    output: Path | None,
) -> Answer:
    plots = output or Path(f"{Path(source).stem}-response.png")
    on_root(MPI.COMM_WORLD, lambda: require_picture(plots))
    maps = plots.with_stem(f"{plots.stem}-fields")
    on_root(MPI.COMM_WORLD, lambda: require_picture(maps))
    asked = None if frequencies is None else _range_of(frequencies)

    @one_thread()
    def work(full: FullModel, values: Array) -> dict:
        rig = controller and require_rig(full, on_root(full.comm, lambda: read_with_nodes(controller)), values)
        linear = LinearModel(full, values, np.zeros(full.bounds.inputs))
        low, high = asked or linear.usual_range()
        linear.fit(low, high)
        grid = linear.frequencies(low, high)
        response = linear.system.response(grid)
        amplified, places = resolvent(linear.pencil, low, high, linear.resonances), placement(linear)
        data = {
            "frequencies": grid.tolist(),
            "outputs": list(full.output_names),
            "response": np.stack([response.real, response.imag], axis=-1).tolist(),
            "resolvent": {"frequencies": amplified.frequencies.tolist(), "gains": amplified.gains.tolist()},
            "placement": {
                name: places.nodes[getattr(places, name).argmax()].tolist() for name in ("actuator", "sensor")
            },
            "growing": places.count,
        }
        if rig:
            data |= margins(linear, rig).entries()
        pictures = {plots: lambda: bode_and_nyquist(grid, response, full.output_names)} if response.size else {}
        drawn = triangulate(full)
        pictures[maps] = lambda: gains_and_fields(
            amplified.frequencies,
            amplified.gains,
            drawn.points,
            drawn.triangles,
            _fields(full, drawn, amplified, places),
        )
        on_root(full.comm, lambda: _save(pictures))
        return data | {"pictures": list(map(str, pictures))}

    data = with_full_model(source, overrides, ranks, mu, work)
    return Answer(data, "\n".join(_lines(data)) if data else "")


def _range_of(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        low = high = np.nan
    if not (1e-100 < low < high < 1e100 and high <= 1e12 * low):
        raise InputError(
            f"--frequencies is {text[:40]!r}. Give the lowest and the highest angular frequency, like 0.1,100: "
            "both above zero, and at most twelve decades apart."
        )
    return low, high


def _fields(
    full: FullModel, drawn: Triangulation | Slices, amplified: Resolvent, places: Placement
) -> dict[str, Array]:
    def component(state: Array, index: int) -> Array:
        """The picture's values of one component, which is drawn as if it were the first."""
        alone = np.zeros((len(places.nodes), full.layout.width))
        alone[:, 0] = state.reshape(len(alone), -1)[:, index]
        fields = drawn.fields(alone.ravel())
        return fields["velocity"][:, 0] if "velocity" in fields else next(iter(fields.values()))

    def strongest(mode: Array) -> tuple[int, Array]:
        scaled = (mode.real / full.scales.sizes[full.layout.components]).reshape(len(places.nodes), -1)
        return int(np.linalg.norm(scaled, axis=0).argmax()), scaled

    fields = {}
    for name, mode in (("The most amplified force", amplified.forcing), ("The response to it", amplified.response)):
        index, scaled = strongest(mode)
        which = f", component {index}" if full.layout.width > 1 else ""
        fields[f"{name}, at {amplified.peak:.3g}{which}"] = component(scaled, index)
    modes = "the growing modes" if places.count else "the leading mode"
    fields[f"Where a force drives {modes}"] = component(places.actuator, 0)
    return fields | {f"Where a sensor sees {modes}": component(places.sensor, 0)}


def _save(pictures: dict[Path, Callable[[], Figure]]) -> None:
    for path, draw in pictures.items():
        with atomic_file(path) as stream:
            draw().savefig(stream, format="png", dpi=120, metadata={"Software": MARK})


def _lines(data: dict) -> Iterator[str]:
    def point(name: str) -> str:
        return "(" + ", ".join(f"{x:.3g}" for x in data["placement"][name]) + ")"

    if (response := np.array(data["response"])).size:
        width = max(map(len, ["output", *data["outputs"]]))
        yield f"{'output':{width}} {'input':>6} {'slow gain':>11} {'peak gain':>11} {'at':>10}"
        for name, curves in zip(data["outputs"], np.linalg.norm(response, axis=-1).transpose(1, 2, 0), strict=True):
            for index, curve in enumerate(curves, 1):
                at = data["frequencies"][curve.argmax()]
                yield f"{name:{width}} {index:6} {curve[0]:11.4g} {curve.max():11.4g} {at:10.4g}"
    else:
        yield "There is no Bode plot: it needs a control input, and an [[output]] in the case."
    gains = data["resolvent"]["gains"]
    peak = data["resolvent"]["frequencies"][np.argmax(gains)]
    yield f"A force is amplified at most {max(gains):.4g} times, at the angular frequency {peak:.4g}."
    modes = f"the {data['growing']} growing mode(s)" if data["growing"] else "the leading mode"
    yield f"For {modes}, a force acts best at {point('actuator')}, and a sensor sees most at {point('sensor')}."
    if "margins" in data:
        yield from in_words(data)
    yield f"Pictures: {', '.join(data['pictures'])}"
