"""Progress with an estimate of the time left: a bar on a terminal, plain lines elsewhere."""

import logging
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

logger = logging.getLogger(__name__)

# Seconds: between two looks at the count, before the first line, between lines, and between lines without news.
_LOOK, _FIRST_LINE, _NEWS, _NO_NEWS = 0.25, 2.0, 5.0, 15.0


def duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.1f} min"


def in_notebook() -> bool:
    return "ipykernel" in sys.modules


@contextmanager
def audible() -> Iterator[None]:
    """Print the package's messages during the block, unless the user has given logging a handler or a level."""
    package = logging.getLogger("spod_fenicsx")
    with ExitStack() as stack:
        if not package.hasHandlers():
            # A notebook paints stderr as an error.
            handler = logging.StreamHandler(sys.stdout if in_notebook() else sys.stderr)
            package.addHandler(handler)
            stack.callback(package.removeHandler, handler)
            if package.level == logging.NOTSET and logging.root.level == logging.WARNING:
                package.setLevel(logging.INFO)
                stack.callback(package.setLevel, logging.NOTSET)
        yield


def time_left(finished: Sequence[float], total: int, groups: int, now: float) -> float | None:
    """Seconds for the rest of `total` items, given the times at which some finished; None if they cannot tell.

    `groups` work at once. Each one's first item pays for compilation and a cold start, so the later ones set the pace.
    """
    if not finished:
        return None
    later = len(finished) - groups
    each = groups * (finished[-1] - finished[groups - 1]) / later if later >= groups else finished[:groups][-1]
    left = each * math.ceil((total - len(finished)) / groups) - (now - finished[-1])
    return left if left > 0 else None


@contextmanager
def progress(label: str, total: int, count: Callable[[], int], *, groups: int = 1, alone: bool) -> Iterator[None]:
    """Report `count()`, the finished items, during the block. An empty label is silent.

    A thread watches, since one item can take minutes. It makes no MPI call. Only a rank `alone` draws a bar.
    """
    if not (label and logger.isEnabledFor(logging.INFO)):
        yield
        return
    started, over = time.monotonic(), threading.Event()

    def watch(show: Callable[[int, float, str], None]) -> None:
        finished: list[float] = []
        while not over.wait(_LOOK):
            now = time.monotonic() - started
            with suppress(OSError):
                finished += [now] * (count() - len(finished))
            left = time_left(finished, total, groups, now)
            show(len(finished), now, "" if left is None else f", about {duration(max(left, 1))} left")

    with _bar(label, total) if alone and sys.stderr.isatty() else _lines(label, total) as show:
        watcher = threading.Thread(target=watch, args=(show,), daemon=True)
        watcher.start()
        try:
            yield
        finally:
            over.set()
            watcher.join()


@contextmanager
def _bar(label: str, total: int) -> Iterator[Callable[[int, float, str], None]]:
    columns = TextColumn(label, markup=False), BarColumn(), MofNCompleteColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False) as bar:
        task = bar.add_task("", total=total)
        yield lambda done, now, left: bar.update(task, completed=done, description=duration(now) + left, refresh=True)


@contextmanager
def _lines(label: str, total: int) -> Iterator[Callable[[int, float, str], None]]:
    said_at, said = 0.0, -1

    def show(done: int, now: float, left: str) -> None:
        nonlocal said_at, said
        # The pauses grow with the time spent, so that a long stage does not flood a log.
        pause = _FIRST_LINE if said < 0 else max(_NEWS, now / 10) if done > said else max(_NO_NEWS, now / 4)
        if done < total and now - said_at >= pause:
            said_at, said = now, done
            logger.info("%s: %d/%d after %s%s", label, done, total, duration(now), left)

    yield show
