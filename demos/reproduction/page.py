"""Put our figures beside the paper's. The numbers come from the results, and the verdicts from the numbers."""

import re
from pathlib import Path

import numpy as np
from jinja2 import Environment, StrictUndefined

from reproduction.lab import Lab
from reproduction.pictures import PICTURES
from reproduction.verdicts import COST_FACTOR, finding, verdict


def _small(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.1e}".replace("e-0", "e-").replace("e+0", "e") if np.isfinite(value) else "diverged"


def _fixed(value: float, digits: int = 4) -> str:
    return f"{value:.{digits}f}" if np.isfinite(value) else "diverged"


def _stopped_at(failure: str) -> str:
    error = re.search(r"error of (\S+)", failure)
    return f" ({_small(float(error[1]))})" if error else ""


def write_page(lab: Lab, names: list[str], folder: Path) -> str:
    results = {name: lab.result(name) for name in names}
    if missing := [name for name, result in results.items() if result is None]:
        return f"The results are in {lab.folder}. The page needs these too: {' '.join(missing)}"
    (folder / "img").mkdir(parents=True, exist_ok=True)
    for picture in PICTURES:
        picture(results).savefig(folder / "img" / f"paper-{picture.__name__.replace('_', '-')}.png", dpi=90)
    environment = Environment(undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    environment.filters |= {"small": _small, "fixed": _fixed, "verdict": verdict, "finding": finding}
    environment.filters["stopped_at"] = _stopped_at
    environment.filters["finite"] = lambda pairs: [pair for pair in pairs if np.isfinite(pair).all()]
    environment.filters["median"] = lambda values: np.median(list(values))
    environment.globals |= {"zip": zip, "inf": np.inf, "cost_factor": COST_FACTOR}
    template = environment.from_string(Path(__file__).with_name("page.md.j2").read_text(encoding="utf-8"))
    page = template.render(r=results, quick=lab.quick)
    (folder / "paper.md").write_text(page, encoding="utf-8")
    return f"The page is {folder / 'paper.md'}"
