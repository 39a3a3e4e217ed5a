import json
import re
import runpy

import numpy as np
import pytest
from processes import ROOT, python

import spod_fenicsx

PAGES = [path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in path.read_text()]
# The examples of these pages run studies of their own.
STUDIES = {"equations", "sensors", "risk", "outputs", "other-solvers"}


@pytest.mark.xdist_group("run")
@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem in STUDIES)) for page in PAGES]
)
def test_the_python_examples_of_a_page_run(page, tiny_run):
    """In one process a page, beside a small run folder at runs/burgers."""
    python("-c", "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), cwd=tiny_run.parents[1])


@pytest.mark.slow
@pytest.mark.parametrize("notebook", sorted(ROOT.glob("docs/notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_its_results(notebook, tmp_path):
    """Each asserts, in a cell, that its controller works."""
    shown = python(ROOT / "tests/manual/notebook_cells.py", notebook, cwd=tmp_path).stdout
    assert "share of gain" in shown and "FLAGGED" not in shown and "NOT BUILT" not in shown
    assert len(list(tmp_path.glob("cell-*.png"))) == 3
    assert f"(notebooks/{notebook.name})" in (ROOT / "docs/tutorial.md").read_text()


def test_the_api_page_is_current_and_has_every_public_name():
    manual = (ROOT / "docs/api.md").read_text()
    assert manual == runpy.run_path(ROOT / "scripts/api_page.py")["page"](), "Run python scripts/api_page.py"
    for name in spod_fenicsx.__all__:
        assert getattr(spod_fenicsx, name).__doc__
        assert f"### `{name}`" in manual


def test_the_measured_tables_are_those_of_the_stored_results():
    for page, text in runpy.run_path(ROOT / "suite/results.py")["pages"]().items():
        assert page.read_text() == text, "Run python suite/results.py"


def test_the_suite_has_valid_cases_and_the_manual_lists_them(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "suite")
    plants = runpy.run_path(ROOT / "suite/plants.py")["PLANTS"]
    cases = [spod_fenicsx.load_case(plant.case, plant.overrides) for plant in plants.values()]
    assert len(cases) >= 16 and sum(plant.part == "aside" for plant in plants.values()) >= 4
    assert all(f"`{name}`" in (ROOT / "docs/suite.md").read_text() for name in plants)


def test_the_verdicts_in_the_papers_tables_follow_the_stated_rule():
    rules = runpy.run_path(ROOT / "demos/reproduction/verdicts.py")
    assert rules["finding"]([(1.0, 1.1), (1.0, 1.01), (np.inf, np.inf)]) == "**partly confirmed** (1 of 3)"
    cells = re.findall(r"(\S+) \| (\S+) \| (better|matches|worse)(?= \|)", (ROOT / "docs/paper.md").read_text())
    errors = [cell for cell in cells if "e" in cell[0]]
    costs = [cell for cell in cells if re.fullmatch(r"0\.\d{4}", cell[0])]
    assert len(errors) > 30 and len(costs) == 6
    for rows, within in ((errors, 3.0), (costs, 1.02)):
        for paper, ours, word in rows:
            assert rules["verdict"](float(ours.replace("diverged", "inf")), float(paper), within) == word


@pytest.mark.slow
def test_the_paper_demo_runs_every_experiment_and_resumes(tmp_path):
    first = python(ROOT / "demos/paper.py", "--quick", "-o", tmp_path, ranks=2, timeout=1800)
    assert first.stdout.count("Finished") == len(list(tmp_path.glob("*.json"))) == 15
    errors = json.loads((tmp_path / "stable-sizes.json").read_text())["errors"]
    assert errors["statistical"]["E_y"][-1] < errors["uncontrolled"]["E_y"][-1] / 10
    page = (tmp_path / "paper.md").read_text()
    assert all((tmp_path / picture).exists() for picture in re.findall(r"\]\((\S+\.png)\)", page))
    assert "Finished" not in python(ROOT / "demos/paper.py", "--quick", "-o", tmp_path).stdout
    assert (tmp_path / "paper.md").read_text() == page
