"""What a command prints, where, and with which exit code."""

import json
import logging
import os
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from spod_fenicsx.errors import SpodError


@dataclass(frozen=True)
class Answer:
    """A command's result, for --json and for people."""

    data: dict[str, Any]
    text: str


def is_first_rank() -> bool:
    """Asks the launcher's variables until MPI has started, which takes too long for a usage error."""
    if (world := _world()) is not None:
        return bool(world.rank == 0)
    return all(os.environ.get(name, "0") == "0" for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"))


def _world() -> Any:
    stack = sys.modules.get("spod_fenicsx.stack")
    return getattr(stack, "MPI", None) and stack.MPI.COMM_WORLD  # type: ignore[union-attr]


def run_command(work: Callable[[], Any], as_json: bool) -> None:
    """Print the answer of `work` on stdout, from one rank; all else, also from C libraries, goes to stderr."""
    logging.basicConfig(format="%(message)s", stream=sys.stderr)
    logging.getLogger("spod_fenicsx").setLevel(logging.INFO)
    sys.stdout.flush()
    stdout = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)
    try:
        answer = work()
    except SpodError as error:
        if is_first_rank():
            print(f"spod: {error}", file=sys.stderr, flush=True)
        if (world := _world()) is not None and world.size > 1:
            from spod_fenicsx.parallel import all_ranks_failed

            if not all_ranks_failed():
                if not is_first_rank():
                    print(f"spod, on rank {world.rank}: {error}", file=sys.stderr, flush=True)
                world.Abort(error.exit_code)
        sys.exit(error.exit_code)
    except KeyboardInterrupt:
        if is_first_rank():
            print("spod: interrupted. The same command resumes.", file=sys.stderr)
        os._exit(130)
    except Exception:
        traceback.print_exc()
        if (world := _world()) is not None and world.size > 1:
            world.Abort(1)  # the other ranks may be waiting for this one
        sys.exit(1)
    if is_first_rank():
        with stdout:
            print(json.dumps(answer.data) if as_json else answer.text, file=stdout)
