"""A study in a process of its own, which can kill itself: python study_process.py FOLDER SETTINGS [FILES].

SETTINGS is JSON with a `case`, its `overrides`, and perhaps the name of an `equation` in own_equations. The first rank
to finish FILES files dies at that moment, as if a scheduler had killed it.
"""

import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
from processes import python


def fit(folder, settings, *, ranks=1, dies_after=None):
    arguments = (__file__, folder, json.dumps(settings))
    if dies_after is None:
        return python(*arguments, ranks=ranks)
    return python(*arguments, dies_after, ranks=ranks, expect=-signal.SIGKILL if ranks == 1 else signal.SIGKILL)


def numbers(folder):
    """Every entry of the model's and the controllers' files, as bytes."""
    paths = [folder / "model.npz", *folder.glob("controllers/*.npz")]
    return {f"{path.stem}.{name}": entry.tobytes() for path in paths for name, entry in np.load(path).items()}


def differences(first, second):
    return sorted({name for name, _ in numbers(first).items() ^ numbers(second).items()})


def stamps(folder):
    return {path.relative_to(folder): path.stat().st_mtime_ns for path in folder.rglob("*.npz")}


def _die_after(count):
    replace, written = Path.replace, []

    def counted(path, target):
        written.append(replace(path, target))
        if len(written) == count:
            os.kill(os.getpid(), signal.SIGKILL)
        return written[-1]

    Path.replace = lambda path, target: (counted if Path(target).suffix == ".npz" else replace)(path, target)


if __name__ == "__main__":
    import own_equations

    from spod_fenicsx import Study

    given = json.loads(sys.argv[2])
    if sys.argv[3:]:
        _die_after(int(sys.argv[3]))
    equation = getattr(own_equations, given["equation"]) if "equation" in given else None
    with Study(given["case"], sys.argv[1], overrides=given["overrides"], equation=equation) as study:
        study.fit()
