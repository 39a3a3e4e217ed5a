"""report.html: one file, with its pictures inside."""

import base64
import hashlib
import io
import json
from pathlib import Path
from statistics import fmean
from typing import Any

import jinja2
from matplotlib.figure import Figure

from spod_fenicsx import __version__
from spod_fenicsx.feedback.registry import CONTROLLERS
from spod_fenicsx.report import charts, summary
from spod_fenicsx.report.challenge import challenge_note, challenge_rows
from spod_fenicsx.report.field_pictures import field_pictures
from spod_fenicsx.report.rig_pictures import rival_runs, wiring_picture
from spod_fenicsx.report.summary import Results
from spod_fenicsx.storage import read_arrays, write_text

_DESCRIPTIONS = {
    "optimal": "The full model's optimal control, computed for each test sample.",
    "uncontrolled": "No control.",
    **{name: entry.description for name, entry in CONTROLLERS.items()},
}


def is_current(path: Path, results: Results) -> bool:
    """Whether the file is the whole page of these results, as this release writes it."""
    return path.exists() and path.read_bytes().rstrip().endswith(_stamp(results).encode())


def _stamp(results: Results) -> str:
    text = json.dumps(results | {"format_version": None}, sort_keys=True)  # only the stored copy has that key
    return f"<!-- {__version__} {hashlib.sha256(text.encode()).hexdigest()[:16]} -->"


def write_report(results: Results, pictures_path: Path, report_path: Path) -> None:
    """Write the page for the content of results.json and the fields in pictures.npz."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("spod_fenicsx.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": summary.number,
        "percent": summary.percent,
        "share": summary.share,
        "duration": lambda seconds: summary.duration(seconds).replace("us", "\N{MICRO SIGN}s"),
        "mean": lambda costs: fmean(costs) if costs and None not in costs else None,
        "setting": _setting,
        "embedded": _embedded,
    }
    pictures = read_arrays(pictures_path, "pictures")
    assessment, challenge, wiring = (results.get(name) for name in ("assessment", "challenge", "wiring"))
    page = environment.get_template("report.html").render(
        results=results,
        rows=summary.ranking(results),
        verdict=summary.verdict(results),
        basis_verdicts=summary.basis_verdicts(results),
        descriptions=_DESCRIPTIONS,
        error_of=lambda key: charts.relative_error(results["basis"]["risk"], key).tolist(),
        singular_values=charts.singular_values(results),
        projection_errors=charts.projection_errors(results),
        learning_curve=charts.learning_curve(results),
        long_runs=charts.long_runs(results),
        histories=charts.histories(results),
        fields=field_pictures(pictures, results["best"]),
        assessment=assessment,
        rival_runs=assessment and rival_runs(assessment),
        challenge=challenge and (challenge_rows(challenge), challenge_note(challenge)),
        stability=results.get("stability"),
        wiring=wiring and wiring_picture(wiring, pictures),
    )
    write_text(report_path, f"{page}\n{_stamp(results)}\n")


def _embedded(figure: Figure) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=130, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"


def _setting(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_setting, value))}]"
    return summary.number(value, 3) if isinstance(value, float) else str(value)
