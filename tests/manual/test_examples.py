import json
import re

import pytest
from processes import ROOT, python

import spod_fenicsx

PAGES = [path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in path.read_text()]


@pytest.mark.xdist_group("run")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_the_python_examples_of_a_page_run(page, tiny_run):
    """In one process a page, beside a small run folder at runs/burgers."""
    python("-c", "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), cwd=tiny_run.parents[1])


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (ROOT / "docs/api.md").read_text()
    for name in spod_fenicsx.__all__:
        assert getattr(spod_fenicsx, name).__doc__
        assert f"`{name}" in manual


def test_the_paper_demo_runs_every_experiment_and_resumes(tmp_path):
    first = python(ROOT / "demos/paper.py", "--quick", "-o", tmp_path, ranks=2)
    assert first.stdout.count("Finished") == len(list(tmp_path.glob("*.json"))) == 14
    errors = json.loads((tmp_path / "stable-sizes.json").read_text())["errors"]
    assert errors["statistical"]["E_y"][-1] < errors["uncontrolled"]["E_y"][-1] / 10
    page = (tmp_path / "paper.md").read_text()
    assert all((tmp_path / picture).exists() for picture in re.findall(r"\]\((\S+\.png)\)", page))
    assert "Finished" not in python(ROOT / "demos/paper.py", "--quick", "-o", tmp_path).stdout
    assert (tmp_path / "paper.md").read_text() == page
