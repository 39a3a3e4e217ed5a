"""Caches, child processes and limits, as real machines try them."""

import os
import select
import signal
import subprocess
import sys

import pytest
from processes import ROOT, environment, execute, python

from spod_fenicsx import InputError, load_case
from spod_fenicsx.case import limits
from spod_fenicsx.child import child_process, logged_lines
from spod_fenicsx.extras import require


def area():
    import ufl

    from spod_fenicsx.fem.compiler import compile_form, fem
    from spod_fenicsx.stack import MPI

    # isort: split
    from dolfinx.mesh import create_unit_square

    form = 1 * ufl.dx(create_unit_square(MPI.COMM_SELF, 1, 1))
    return fem.assemble_scalar(compile_form(form, MPI.COMM_SELF))


def test_the_form_cache_serves_without_a_compiler_and_heals(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    area()
    (library,) = tmp_path.rglob("*.so")
    with monkeypatch.context() as patch:
        patch.setenv("CC", "no-such-compiler")
        assert area() == pytest.approx(1)
        with monkeypatch.context() as read_only:  # permissions would not stop root
            access = os.access
            read_only.setattr(os, "access", lambda path, mode: mode != os.W_OK and access(path, mode))
            assert area() == pytest.approx(1)
        library.write_bytes(library.read_bytes()[:5000])
        with pytest.raises(InputError, match="C compiler"):
            area()
    assert area() == pytest.approx(1)
    assert [path.stat().st_size > 5000 for path in tmp_path.rglob("*.so")] == [True]


def test_a_home_that_cannot_be_written_and_little_address_space(tmp_path):
    home, temporary = tmp_path / "home", tmp_path / "tmp"
    home.symlink_to("nowhere")  # unlike a read-only folder, this stops root too
    temporary.mkdir()
    script = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, resource.getrlimit(resource.RLIMIT_AS)[1]))
import matplotlib, spod_fenicsx as spod, test_machines
from spod_fenicsx.fem.mesh import read_mesh
matplotlib.get_cachedir()
print(test_machines.area(), len(read_mesh(spod.load_case("burgers", {"mesh.size": 0.5}).mesh).cells))
"""
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), str(home))
    done = python("-c", script, env=folders | {"TMPDIR": str(temporary), "PYTHONPATH": os.pathsep.join(sys.path)})
    assert [float(word) for word in done.stdout.split()] == pytest.approx([1, 8])
    assert not list(temporary.iterdir())


def test_kernels_load_from_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "kernels.py").write_text(
        """
import os, sys
if "read-only" in sys.argv:  # permissions would not stop root
    os.access = lambda path, mode: path != sys.argv[1]
from spod_fenicsx.compiled import kernel
@kernel
def twice(x):
    return 2 * x
print(twice(2), len(twice.stats.cache_hits), twice.stats.cache_path.startswith(sys.argv[1]))
"""
    )
    command, env = (tmp_path / "kernels.py", tmp_path / "cache"), {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert python(*command, env=env).stdout.split() == ["4", "0", "True"]
    assert python(*command, "read-only", env=env).stdout.split() == ["4", "1", "False"]


@pytest.mark.parametrize(
    ("membership", "folder", "name"),
    [
        ("0::/slurm/job_7/step_0/task_3", "", "memory.max"),
        ("4:memory:/slurm/job_7/step_0", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_job_is_found_above_its_task(tmp_path, monkeypatch, membership, folder, name):
    (tmp_path / folder / "slurm/job_7/step_0").mkdir(parents=True)
    (tmp_path / folder / "slurm/job_7/step_0" / name).write_text("max\n")
    (tmp_path / folder / "slurm/job_7" / name).write_text("123456\n")
    (tmp_path / "cgroup").write_text(f"5:cpu,cpuacct:/other\n{membership}\n")
    monkeypatch.setattr(limits, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "cgroup")
    assert limits.machine_bytes() == 123456


@pytest.mark.parametrize(
    "job", [{"SLURM_NTASKS": "6"}, {"SLURM_JOB_NUM_NODES": "2", "SLURM_NTASKS_PER_NODE": "3"}], ids=["all", "per-node"]
)
def test_the_slurm_script_counts_its_ranks(tmp_path, monkeypatch, job):
    monkeypatch.delenv("SLURM_NTASKS", raising=False)
    (tmp_path / "mpirun").write_text('#!/bin/sh\necho mpirun "$@"\n')
    (tmp_path / "mpirun").chmod(0o755)
    env = job | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    assert execute("bash", ROOT / "demos/slurm.sh", "my.toml", "runs", env=env).stdout.startswith(
        "mpirun -n 6 spod run my.toml"
    )


def test_a_child_ignores_the_working_directory(tmp_path, monkeypatch):
    (tmp_path / "random.py").write_text("raise SystemExit('shadowed')")
    script = tmp_path / "script.py"
    script.write_text("import random, spod_fenicsx; raise SystemExit(random.choice([spod_fenicsx.__name__]))")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", ".")
    with (tmp_path / "log").open("w+b") as log, child_process(script, log=log) as child:
        child.wait(60)
        assert logged_lines(log) == ["spod_fenicsx"]


def test_a_child_ends_with_a_killed_parent(tmp_path):
    (tmp_path / "busy.py").write_text("import sys, time; print('up', file=sys.stderr, flush=True); time.sleep(120)")
    script = """
import sys
from spod_fenicsx.child import child_process
with child_process(sys.argv[1], log=sys.stdout) as child:
    child.wait()
"""
    command = [sys.executable, "-c", script, tmp_path / "busy.py"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment()) as parent:
        assert parent.stdout.readline() == b"up\n"
        parent.send_signal(signal.SIGKILL)
        # The pipe ends once the child, which shares it, is gone too.
        assert select.select([parent.stdout], [], [], 60)[0]
        assert parent.stdout.read() == b""


def test_missing_packages_are_named_with_their_cure():
    script = "import sys; sys.modules.update(dolfinx_solver=None, mpi4py=None); import spod_fenicsx.stack"
    assert "conda env create" in python("-c", script, expect=1).stderr
    with pytest.raises(InputError, match=r"Install absent_package\."):
        require("absent_package")


@pytest.mark.parametrize(
    "key",
    ["initial.develop", "feedback.tt.samples", "feedback.tt.modes", "sensors.count"],
)
def test_an_absurd_size_is_refused_as_the_case_loads(key):
    with pytest.raises(InputError, match=f"{key} = .* limit"):
        load_case("burgers", [f"{key}=1e9"])
