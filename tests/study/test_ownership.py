"""No command changes or deletes a file that it did not write."""

import numpy as np
import pytest
from processes import spod
from toy import TINY_BURGERS, flags

from spod_fenicsx import InputError, Study, design_controller, export, load_model

pytestmark = pytest.mark.xdist_group("run")
NAMES = ["report.html", "results.json", "model.npz", "controllers/mpc.npz", "controllers/selection.json"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def plant(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"my own {name}")
    return contents(folder)


def test_a_folder_with_the_users_files_under_our_names_is_refused_once_and_left_as_it_was(tmp_path):
    before = plant(tmp_path, *NAMES, ".work/notes.txt")
    refused = spod("run", "burgers", "-o", tmp_path, *flags(TINY_BURGERS), ranks=2, expect=2)
    assert refused.stderr.count("did not write") == 1
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", [*NAMES, "fields/best.xdmf", "fields/best.h5", "fields/best.bp/md.idx"])
def test_so_is_a_run_folder_in_which_the_user_has_put_one(tiny_run, name):
    before = plant(tiny_run, name)
    with pytest.raises(InputError, match="did not write"):
        Study("burgers", tiny_run, overrides=TINY_BURGERS | {"output.fields": "xdmf"})
    assert contents(tiny_run) == before


def test_a_controller_that_the_user_designed_and_saved_there_is_theirs(tiny_run):
    model = load_model(tiny_run / "model.npz")
    design_controller(model, "tracking", [model.initial_state]).save(tiny_run / "controllers/tracking.npz")
    with pytest.raises(InputError, match=r"tracking\.npz"):
        Study("burgers", tiny_run, overrides=TINY_BURGERS)


def test_other_files_outlive_a_run(tmp_path):
    before = plant(tmp_path, ".work/notes.txt", ".lock", ".draft.partial", "controllers/mine.npz", "fields/best.h5")
    with Study("burgers", tmp_path, overrides=TINY_BURGERS) as study:
        study.report()
    assert before.items() <= contents(tmp_path).items()


@pytest.mark.parametrize(("output", "theirs"), [("a.c", "a.c"), ("a.c", "a.h"), ("a.py", "a.py"), ("a.mat", "a.mat")])
def test_an_export_replaces_its_own_files_alone(tiny_run, tmp_path, output, theirs):
    for _ in range(2):
        export(tiny_run, tmp_path / "ours" / output)
    before = plant(tmp_path / "theirs", theirs)
    with pytest.raises(InputError, match="did not write"):
        export(tiny_run, tmp_path / "theirs" / output)
    assert contents(tmp_path / "theirs") == before


def test_an_export_spares_the_users_arrays(tiny_run, tmp_path):
    np.savez(tmp_path / "data.npz", a=np.ones(3))
    with pytest.raises(InputError, match="did not write"):
        export(tiny_run, tmp_path / "data.npz")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "option", "name"),
    [("stability", "-o", "a.png"), ("simulate", "--fields", "a.xdmf")],
)
def test_so_do_pictures_and_fields(tmp_path, command, option, name):
    arguments = command, "burgers", *flags(TINY_BURGERS), option, tmp_path / name
    for _ in range(2):
        spod(*arguments)
    before = plant(tmp_path, name)
    assert "did not write" in spod(*arguments, expect=2).stderr
    assert contents(tmp_path) == before
