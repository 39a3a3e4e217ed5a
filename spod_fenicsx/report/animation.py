"""Runs as an animated GIF."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from spod_fenicsx.errors import InputError
from spod_fenicsx.optimal import Trajectory
from spod_fenicsx.ownership import MARK, refuse_foreign
from spod_fenicsx.report.panels import Limits, Window
from spod_fenicsx.report.plotting import field_panels, titled
from spod_fenicsx.storage import PathLike, atomic_file

# A GIF's comment, and so our mark, follows its palette.
_HEAD_BYTES = 1000


@dataclass(frozen=True)
class Animation:
    """The bytes of a GIF, which a notebook plays."""

    gif: bytes

    def save(self, path: PathLike) -> None:
        """Write the GIF to `path`. Only an earlier animation of this package is overwritten."""
        path = Path(path)
        if path.suffix.lower() != ".gif":
            raise InputError(f"An animation is a GIF. Give it a name that ends in .gif, not {path}.")
        if path.exists() and not (path.is_file() and MARK.encode() in path.read_bytes()[:_HEAD_BYTES]):
            refuse_foreign([path])
        with atomic_file(path) as stream:
            stream.write(self.gif)

    def __repr__(self) -> str:
        return f"<Animation: a GIF of {len(self.gif) / 1e3:,.0f} kB>"

    def _repr_html_(self) -> str:
        return f'<img alt="An animated field" src="data:image/gif;base64,{base64.b64encode(self.gif).decode()}">'


def animate(
    runs: Any,
    on: Any,
    *,
    field: str | None = None,
    window: Window | None = None,
    limits: Limits | None = None,
    frames: int = 60,
    fps: float = 15,
    dpi: float = 80,
) -> Animation:
    """A GIF of a field over time, on one colour scale. A notebook plays it, and its `save(path)` writes it.

    `runs` is a trajectory, an optimum or an array of states (times, dofs), or {title: run} for several side by side,
    as long as the shortest lasts. `on`, `field`, `window` and `limits` are those of `plot`. At most `frames` evenly
    spaced states are shown, `fps` of them a second, on a figure up to 9 inches wide at `dpi`.
    """
    if not (frames >= 2 and 0 < fps <= 50 and 10 <= dpi <= 600):
        raise InputError("An animation needs at least 2 frames, an fps of up to 50, and a dpi from 10 to 600.")
    series = {title: run.states if isinstance(run, Trajectory) else run for title, run in titled(runs).items()}
    if any(np.ndim(states) != 2 or not len(states) for states in series.values()):
        raise InputError("A run is a trajectory, an optimum, or an array of states (times, dofs). Pass one of those.")
    count = min(map(len, series.values()))
    steps = range(0, count, int(np.ceil(count / frames)))
    shown = {title: [states[step] for step in steps] for title, states in series.items()}
    panels, instants = field_panels(shown, on, field, window, limits)

    figure, dt, images = panels.figure, getattr(on, "full_model", on).grid.dt, []
    figure.set_dpi(dpi)
    canvas, clock = FigureCanvasAgg(figure), figure.text(0.99, 0.02, "", ha="right", family="monospace")
    decimals = max(0, int(np.ceil(-np.log10(dt * steps.step))) + 1)
    for step, fields in zip(steps, instants, strict=True):
        panels.draw(fields)
        clock.set_text(f"t = {step * dt:.{decimals}f}")
        canvas.draw()
        figure.set_layout_engine("none")  # or the panels would creep from frame to frame
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    return Animation(_gif(images, fps))


def _gif(images: list[Image.Image], fps: float) -> bytes:
    """One palette for all frames keeps the colours from flickering."""
    sample = Image.fromarray(np.vstack([np.asarray(images[index]) for index in (0, len(images) // 2, -1)]))
    palette = sample.quantize(255, Image.Quantize.MAXCOVERAGE)
    first, *rest = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    stream = io.BytesIO()
    first.save(stream, "GIF", save_all=True, append_images=rest, duration=1000 / fps, loop=0, comment=MARK)
    return stream.getvalue()
