import os

# Tests run side by side, one a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import json
import shutil

import pytest
from processes import spod
from toy import TINY_BURGERS, flags


@pytest.fixture(scope="session")
def tiny_settings():
    whole = {"evaluation.robustness": True, "evaluation.long_count": 1, "sensors.count": "none"}
    return flags(TINY_BURGERS | whole | {"feedback.controllers": ["lqr", "sdre", "mpc", "tt"]})


@pytest.fixture(scope="session")
def tiny_original(tmp_path_factory, tiny_settings):
    """A small Burgers study by two ranks, from a cold form cache. Tests that use it share the group "run"."""
    folder = tmp_path_factory.mktemp("tiny") / "résultats 1"
    cache = {"XDG_CACHE_HOME": str(folder.parent / "cache")}
    return folder, spod("run", "burgers", "-o", folder, *tiny_settings, ranks=2, env=cache)


@pytest.fixture
def tiny_run(tiny_original, tmp_path):
    return shutil.copytree(tiny_original[0], tmp_path / "runs" / "burgers")


@pytest.fixture
def tiny_results(tiny_original):
    return json.loads((tiny_original[0] / "results.json").read_text())["controllers"]
