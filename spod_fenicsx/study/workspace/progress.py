"""Progress with an estimate of the time left: a bar on a terminal, plain lines elsewhere."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 5.0


def duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.1f} min"


@contextmanager
def progress(label: str, total: int, *, alone: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the number of finished items. Ranks cannot share a bar, so they print lines."""
    if label and alone and sys.stderr.isatty() and logger.isEnabledFor(logging.INFO):
        columns = TextColumn(label, markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True, speed_estimate_period=3600) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done)
        return
    started = time.monotonic()

    def report(done: int) -> None:
        # Only the rank that finishes an item sees that count, so the count decides who prints.
        spent = time.monotonic() - started
        stride = max(1, total // 20, round(_SECONDS_BETWEEN_LINES * done / spent))
        if label and done < total and spent >= _SECONDS_BETWEEN_LINES and done % stride == 0:
            logger.info("%s: %d/%d, about %s left", label, done, total, duration(spent * (total / done - 1)))

    yield report
