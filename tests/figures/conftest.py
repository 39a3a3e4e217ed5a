"""Paper-size runs. They start afresh, unless SPOD_RUNS names a folder to keep them in and resume from.

Tests of one case share an `xdist_group`, so that one worker designs it, once.
"""

import json
import os
import shutil
from functools import cache
from pathlib import Path

import pytest
from processes import spod
from toy import flags


@pytest.fixture(scope="session")
def design(tmp_path_factory):
    """design(case, variant, settings) gives the folder of a study. A variant starts from a copy of the plain one."""
    root = Path(os.environ.get("SPOD_RUNS") or tmp_path_factory.mktemp("runs"))

    @cache
    def run(case, variant, options, command):
        plain = root / Path(case).stem
        folder = root / f"{plain.name}-{variant}".rstrip("-")
        if not folder.exists() and plain.exists():
            shutil.copytree(plain, folder)
        spod(command, case, "-o", folder, *options, ranks=2, timeout=7200)
        return folder

    return lambda case, variant="", settings=None, command="fit": run(
        case, variant, (*flags({"evaluation.verdict": False} | (settings or {})),), command
    )


@pytest.fixture(scope="session")
def study(design):
    """The same, evaluated: the folder, and the controllers of its results."""

    def finished(case, variant="", settings=None):
        folder = design(case, variant, settings, "run")
        return folder, json.loads((folder / "results.json").read_text())["controllers"]

    return finished


@pytest.fixture(scope="session")
def simulated():
    """simulated(folder, controller or None, options...) gives the JSON of `spod simulate` on that folder's case."""

    @cache
    def run(folder, name, *options):
        law = ["--controller", folder / f"controllers/{name}.npz"] if name else []
        found = json.loads(spod("simulate", folder / "case.toml", *law, *options, "--json", timeout=3600).stdout)
        print(folder.name, name, *options, found)
        return found

    return run
