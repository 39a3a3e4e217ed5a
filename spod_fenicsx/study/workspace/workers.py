"""Hand work to groups of ranks as they fall free."""

import itertools
import logging
import os
import shutil
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Protocol
from weakref import WeakKeyDictionary

from spod_fenicsx.errors import InputError, SpodError
from spod_fenicsx.loop.stepping import FEWEST, SideBySide, Stepping
from spod_fenicsx.parallel import on_each, on_root, together
from spod_fenicsx.stack import MPI
from spod_fenicsx.storage import cannot_write
from spod_fenicsx.study.workspace.progress import Display

logger = logging.getLogger(__name__)


class Forgetful(Protocol):
    def forget(self) -> None: ...


class Workers:
    """The ranks of `world` in groups that each solve one sample; `group` is this rank's.

    A group claims an item by creating a file in `scratch`. That needs no rank to listen, so all ranks
    compute, and unlike one-sided MPI it does not wait for a busy rank to make progress.

    Which group gets an item is a race, so no item may depend on those before it. All that keeps something from one
    call to the next, such as a full model with its LU factors, is handed to `isolate`.
    """

    def __init__(self, world: MPI.Intracomm, ranks_per_sample: int, scratch: Path) -> None:
        if ranks_per_sample < 1 or world.size % ranks_per_sample:
            raise InputError(
                f"--ranks-per-sample is {ranks_per_sample}, but it must divide the number of ranks, {world.size}."
            )
        self.world, self._scratch = world, scratch
        self.group = MPI.Intracomm(world.Split(world.rank // ranks_per_sample))
        self.groups = world.size // ranks_per_sample
        # The first rank reports for all, also while it waits for them.
        self.display = Display(groups=self.groups, speaks=world.rank == 0, alone=world.size == 1)
        self._rounds = itertools.count()
        self._forgetful: WeakKeyDictionary[Forgetful, None] = WeakKeyDictionary()  # ordered, as ranks must agree

    def isolate(self, model: Forgetful) -> None:
        """From now on the model forgets before each item, and after the last."""
        self._forgetful[model] = None

    def _forget(self) -> None:
        for model in self._forgetful:
            model.forget()

    def say(self, message: str, *arguments: object, level: int = logging.INFO) -> None:
        """Log once, whatever the number of ranks."""
        if self.world.rank == 0:
            logger.log(level, message, *arguments)

    def on_root[R](self, function: Callable[..., R], *arguments: object) -> R:
        """Call the function on the world's first rank, and give every rank its result or its error."""
        return on_root(self.world, lambda: function(*arguments))

    def collect[R](self, function: Callable[[], list[R]]) -> list[R]:
        """The lists that the function, which makes no collective call, gives on all ranks, joined."""
        return [item for part in on_each(self.world, function) for item in part]

    def share_failure[R](self, function: Callable[[], R]) -> R:
        """Call a function that is collective within each group; if it raises in one, it raises in all."""
        with together(self.world):
            try:
                return function()
            except Exception as error:
                self._abort_if_stranded(error)
                raise

    def map[T, R](self, function: Callable[[T], R], items: Sequence[T], label: str, *, ahead: int = 0) -> list[R]:
        """function(item) for all items, on every rank. After an error no item starts, and all ranks raise it.

        The label names the work in progress reports; an empty one is silent. The first `ahead` items are finished
        before any other starts.
        """

        def work(indices: Iterator[int]) -> Iterator[tuple[int, R]]:
            for index in indices:
                self._forget()
                yield index, function(items[index])

        return self._deal(work, len(items), label, ahead)

    def map_runs[T, R](
        self, plant: SideBySide, run: Callable[[T], Stepping[R]], items: Sequence[T], label: str, among: int = 0
    ) -> list[R]:
        """`map` for runs on a plant, of which each group takes several at once.

        If the items are what is left of a larger number, `among` is that: it decides how they are solved.
        """
        driver = plant if max(among, len(items)) >= FEWEST else plant.one_by_one

        def work(indices: Iterator[int]) -> Iterator[tuple[int, R]]:
            return driver(((index, run(items[index])) for index in indices), -(-len(items) // self.groups))

        return self._deal(work, len(items), label)

    def _deal[R](
        self, work: Callable[[Iterator[int]], Iterator[tuple[int, R]]], count: int, label: str, ahead: int = 0
    ) -> list[R]:
        """`work` takes the indices that this group claims, and gives each with its result."""
        if not count:
            return []
        board = self._scratch / str(next(self._rounds))
        on_root(self.world, lambda: _make_board(board))
        results: dict[int, R] = {}

        def claims(first: int, end: int) -> Iterator[int]:
            while (index := self._claim(board, first, end)) is not None:
                yield index
                first = index + 1

        def work_on(first: int, end: int) -> None:
            try:
                for index, result in work(claims(first, end)):
                    results[index] = result
                    if label and isinstance(cost := getattr(result, "cost", None), float):
                        self.display.cost(cost)
                    if self.group.rank == 0 and label:
                        _create(board / "done" / str(index))
            except Exception as error:
                self._abort_if_stranded(error)
                with suppress(OSError):  # another rank may have closed the board
                    (board / "open").rename(board / "closed")
                raise

        with self.display.task(label, count, lambda: len(list((board / "done").iterdir()))):
            for first, end in itertools.pairwise(sorted({0, ahead, count})):
                with together(self.world):
                    work_on(first, end)
        self._forget()
        shares = on_each(self.world, lambda: results if self.group.rank == 0 else {})
        on_root(self.world, lambda: shutil.rmtree(board, ignore_errors=True))
        merged = {index: result for share in shares for index, result in share.items()}
        return [merged[index] for index in range(count)]

    def _claim(self, board: Path, first: int, count: int) -> int | None:
        return on_root(
            self.group,
            lambda: next((i for i in range(first, count) if _create(board / "open" / str(i))), None),
        )

    def _abort_if_stranded(self, error: Exception) -> None:
        if self.group.size > 1 and not isinstance(error, SpodError):
            # The group's other ranks wait inside a collective call, where no message can reach them.
            traceback.print_exception(error)
            self.world.Abort(1)

    def close(self) -> None:
        self.group.Free()


def _make_board(board: Path) -> None:
    try:
        for name in ("open", "done"):
            (board / name).mkdir(parents=True)
    except OSError as error:
        raise cannot_write(board, error) from error


def _create(path: Path) -> bool:
    try:
        os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY))
    except FileExistsError:
        return False
    except FileNotFoundError:
        if not path.parents[1].exists():
            raise InputError(
                f"A rank cannot see {path.parents[1]}. Put the run folder on a shared file system."
            ) from None
        return False
    except OSError as error:
        raise cannot_write(path, error) from error
    return True
