"""The progress of a study with an estimate of the time left: a bar on a terminal, plain lines elsewhere."""

import logging
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from spod_fenicsx.study.workspace.timetable import Timetable

logger = logging.getLogger(__name__)

# Seconds: between two looks at the count, before the first line, between lines, and between lines without news.
_LOOK, _FIRST_LINE, _NEWS, _NO_NEWS = 0.25, 2.0, 5.0, 15.0

type _Show = Callable[[str, str, float, float | None], None]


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


@dataclass
class _Task:
    label: str
    total: int
    count: Callable[[], int]
    started: float = field(default_factory=time.monotonic)
    finished: list[float] = field(default_factory=list)
    cost: float | None = None


class Display:
    """One line for a whole study: its stage, the task in hand, the latest cost, and the time spent and left.

    A thread watches, since one item can take minutes. It makes no MPI call. Only a rank that `speaks` shows anything,
    and only one that is `alone` draws a bar. `groups` work at once.
    """

    def __init__(self, *, groups: int = 1, speaks: bool = True, alone: bool) -> None:
        self._groups, self._speaks, self._alone = groups, speaks, alone
        self.timetable: Timetable | None = None
        self._started: float | None = None
        self._stages: list[str] = []
        self._stage, self._stage_started = "", 0.0
        self._task: _Task | None = None

    @contextmanager
    def showing(self, last: str = "") -> Iterator[None]:
        """During the block, which ends with the stage `last`. Within another such block it changes nothing."""
        if self._started is not None or not (self._speaks and logger.isEnabledFor(logging.INFO)):
            yield
            return
        self._started, over = time.monotonic(), threading.Event()
        self._stages = self.timetable.stages(last) if last and self.timetable else []

        def watch(show: _Show) -> None:
            while not over.wait(_LOOK):
                show(*self._status(time.monotonic()))

        with _bar() if self._alone and sys.stderr.isatty() else _lines() as show:
            watcher = threading.Thread(target=watch, args=(show,), daemon=True)
            watcher.start()
            try:
                yield
                self.begin("")
            finally:
                over.set()
                watcher.join()
                self._started, self._stage, self._stages = None, "", []

    def begin(self, stage: str) -> None:
        """The stage before it is over."""
        now = time.monotonic()
        if self._stage and now - self._stage_started >= _FIRST_LINE:
            logger.info("%sDone in %s", self._heading(self._stage), duration(now - self._stage_started))
        self._stage_started, self._stage = now, stage if stage in self._stages else ""

    @contextmanager
    def task(self, label: str, total: int = 1, count: Callable[[], int] = lambda: 0) -> Iterator[None]:
        """`count()` of its `total` items are finished. An empty label is silent."""
        outer, self._task = self._task, _Task(label, total, count) if label else self._task
        try:
            with self.showing() if label else nullcontext():
                yield
        finally:
            self._task = outer

    def cost(self, value: float) -> None:
        """The latest of the task in hand."""
        if self._task is not None:
            self._task.cost = value

    def _heading(self, stage: str) -> str:
        stages = self._stages
        return f"[{stages.index(stage) + 1}/{len(stages)} {stage}] " if stage in stages else ""

    def _status(self, now: float) -> tuple[str, str, float, float | None]:
        """What is being done, the rest of the line, and the seconds spent and left."""
        task, stage, spent = self._task, self._stage, now - (self._started or now)
        doing, details, left = f"{self._heading(stage)}Working" if stage else "", f" after {duration(spent)}", None
        if task is not None:
            with suppress(OSError):
                task.finished += [now - task.started] * (task.count() - len(task.finished))
            left = time_left(task.finished, task.total, self._groups, now - task.started)
            doing = f"{self._heading(stage)}{task.label}" + f": {len(task.finished)}/{task.total}" * (task.total > 1)
            details += "" if task.cost is None else f", cost {task.cost:.5g}"
        left, word = self._left_in_all(stage, left, now) if self._stages else (left, "about")
        return doing, details + ("" if left is None else f", {word} {duration(max(left, 1))} left"), spent, left

    def _left_in_all(self, stage: str, of_task: float | None, now: float) -> tuple[float | None, str]:
        """A stage that has outlasted its forecast leaves only a lower bound."""
        stages = self._stages
        if stage not in stages or self.timetable is None or (planned := self.timetable.seconds(stage)) is None:
            return None, ""
        own = planned - (now - self._stage_started)
        later = sum(self.timetable.seconds(other) or 0.0 for other in stages[stages.index(stage) + 1 :])
        return later + max(own, of_task or 0.0) or None, "about" if own > 0 else "at least"


def progress(label: str, total: int, count: Callable[[], int], *, alone: bool) -> AbstractContextManager[None]:
    """The display of one task outside a study."""
    return Display(alone=alone).task(label, total, count)


@contextmanager
def _bar() -> Iterator[_Show]:
    columns = BarColumn(12), TextColumn("{task.description}", markup=False)
    terminal = sys.stderr
    with (
        Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False) as bar,
        ExitStack() as stack,
    ):
        # rich has replaced sys.stderr by a stream that prints above the bar.
        for handler in (*logging.root.handlers, *logging.getLogger("spod_fenicsx").handlers):
            if isinstance(handler, logging.StreamHandler) and handler.stream is terminal:
                stack.callback(handler.setStream, terminal)
                handler.setStream(sys.stderr)
        line = bar.add_task("", total=1, visible=False)

        def show(doing: str, details: str, spent: float, left: float | None) -> None:
            share = 0 if left is None else spent / (spent + left)
            bar.update(line, completed=share, description=doing + details, visible=bool(doing), refresh=True)

        yield show


@contextmanager
def _lines() -> Iterator[_Show]:
    said_at, said = 0.0, ""

    def show(doing: str, details: str, spent: float, left: float | None) -> None:
        nonlocal said_at, said
        # The pauses grow with the time spent, so that a long study does not flood a log.
        pause = max(_NEWS, spent / 20) if doing != said else max(_NO_NEWS, spent / 10)
        if doing and spent - said_at >= (pause if said else _FIRST_LINE):
            said_at, said = spent, doing
            logger.info("%s%s", doing, details)

    yield show
