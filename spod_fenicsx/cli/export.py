"""The command that writes a run's model and controllers for other tools."""

import logging
import time
from pathlib import Path

from spod_fenicsx.cli.console import Answer, is_first_rank
from spod_fenicsx.exporters.exporting import export

logger = logging.getLogger(__name__)


def export_files(
    source: Path, output: Path | None, format: str | None, controller: str | None, mu: str | None
) -> Answer:
    # MPI is never started, so that the command works without it and no rank waits for another.
    if not is_first_rank():
        return Answer({}, "")
    started = time.perf_counter()
    result = export(source, output, format=format, controller=controller, mu=mu)
    for note in result.notes:
        logger.warning("%s", note)
    files = list(map(str, result.files))
    headers = list(map(str, result.headers))
    data = {"files": files, "headers": headers, "notes": result.notes, "seconds": time.perf_counter() - started}
    return Answer(data, "\n".join(files + headers))
