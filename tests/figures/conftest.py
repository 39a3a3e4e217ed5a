"""Paper-size runs. They start afresh, unless SPOD_RUNS names a folder to keep them in and resume from."""

import json
import os
import shutil
from pathlib import Path

import pytest
from processes import spod
from toy import flags


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """study(case, variant, settings) gives a finished run's folder and controllers. Variants start from a copy."""
    root = Path(os.environ.get("SPOD_RUNS") or tmp_path_factory.mktemp("runs"))

    def finished(case, variant="", settings=None):
        folder = root / f"{case}-{variant}".rstrip("-")
        if variant and not folder.exists():
            shutil.copytree(finished(case)[0], folder)
        spod("run", case, "-o", folder, *flags(settings or {}), ranks=2, timeout=7200)
        return folder, json.loads((folder / "results.json").read_text())["controllers"]

    return finished
