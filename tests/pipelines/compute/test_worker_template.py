"""Local workers as copies of one process that has loaded their libraries."""

import json
import os
import subprocess
import sys

import psutil
import pytest

from pipelines.sandbox import PlantSpec, write_site

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere workers start afresh")

SCRIPT = """
import json, os, sys
from pathlib import Path
import psutil
from pipelines.compute.cluster import expect_work, run_tasks, shared_cluster
from pipelines.compute.libraries import tune_for_one_command
from pipelines.site import load_site
from pipelines.workdir import Workdir

def task(_):
    if not (folder / "died").exists():
        (folder / "died").touch()
        os._exit(1)
    return "sklearn" in sys.modules, "polars" in str(psutil.Process().parent().memory_maps())

tune_for_one_command()
site = load_site((folder := Path(sys.argv[1])) / "site.toml")
before = dict(os.environ)
with shared_cluster():
    expect_work(site, 1)
    assert dict(os.environ) == before
    found = run_tasks(site, Workdir.open(site, folder / "work"), task, [0], "")
    print(json.dumps([*found, [p.pid for p in psutil.Process().children(True)]]), flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("case", ["ends", "killed", "no socket"])
def test_workers_are_copies_that_come_back_and_end_with_the_run(tmp_path, case):
    site_file = write_site(PlantSpec(1, 1), tmp_path, historian=False)
    site_file.write_text(site_file.read_text() + "[dask]\nprocesses = true\nworkers = 1\n")
    (temporary := tmp_path / ("t" * 120)).mkdir()
    environment = os.environ | ({"TMPDIR": str(temporary)} if case == "no socket" else {})
    (tmp_path / "sklearn.py").write_text("raise SystemExit('a file of the user was imported')")
    command, pipe = [sys.executable, "-P", "-c", SCRIPT, str(tmp_path)], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, cwd=tmp_path, env=environment) as run:
        (is_copy, parent_has_polars), pids = json.loads(run.stdout.readline())
        family = list(map(psutil.Process, pids))
        if case == "killed":
            run.kill()
    assert run.returncode == (-9 if case == "killed" else 0)
    assert is_copy == (case != "no socket")
    assert parent_has_polars != is_copy
    alive = psutil.wait_procs(family, timeout=30)[1]
    assert {process.status() for process in alive} <= {psutil.STATUS_ZOMBIE}
