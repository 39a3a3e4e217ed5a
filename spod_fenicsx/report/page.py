"""report.html: one file, with its pictures inside."""

import base64
import io
from pathlib import Path
from statistics import fmean
from typing import Any

import jinja2
from matplotlib.figure import Figure

from spod_fenicsx.report import charts, summary
from spod_fenicsx.report.field_pictures import field_pictures
from spod_fenicsx.report.summary import Results
from spod_fenicsx.storage import read_arrays, write_text

_DESCRIPTIONS = {
    "optimal": "The full model's optimal control, computed for each test sample.",
    "uncontrolled": "No control.",
    "constant": "The best constant control for the mean parameters.",
    "replay": "The optimal control for the mean parameters, replayed without feedback.",
    "lqr": "Linear-quadratic regulator about the reduced model's origin.",
    "sdre": "State-dependent Riccati law about the reduced model's origin.",
    "lqr-reference": "Linear-quadratic regulator about the steady state of a reference control.",
    "sdre-reference": "State-dependent Riccati law about the steady state of a reference control.",
    "tracking": "Follows the reduced optimum with time-varying gains.",
    "mpc": "Receding-horizon control on the reduced model.",
    "sensors": "The best controller on the state that a Kalman filter estimates from a few noisy sensors.",
    "tt": "A tensor train fitted to another controller, its teacher.",
}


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
        histories=charts.histories(results),
        fields=field_pictures(read_arrays(pictures_path, "pictures"), results["best"]),
    )
    write_text(report_path, page)


def _embedded(figure: Figure) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=130, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"


def _setting(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_setting, value))}]"
    return summary.number(value, 3) if isinstance(value, float) else str(value)
