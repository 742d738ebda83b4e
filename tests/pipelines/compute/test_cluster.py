import operator
import os
import subprocess
import sys
from functools import partial

import pytest

from pipelines.compute.cluster import run_split_tasks, run_tasks, shared_cluster
from pipelines.errors import InputError
from pipelines.sandbox import PlantSpec, write_site
from pipelines.site import load_site
from pipelines.workdir import Workdir

UNGUARDED = """
import os, sys
from pathlib import Path
from pipelines.compute.cluster import run_tasks
from pipelines.site import load_site
from pipelines.workdir import Workdir

site = load_site(Path(sys.argv[1]))
print("started")
workdir = Workdir.open(site, Path(sys.argv[2]))
print(run_tasks(site, workdir, lambda _: os.getpid(), [0], "") != [os.getpid()])
"""


@pytest.fixture(scope="module", params=["", "[dask]\nprocesses = true\nworkers = 1\n"])
def place(tmp_path_factory, request):
    folder = tmp_path_factory.mktemp("site")
    site_file = write_site(PlantSpec(1, 1), folder, historian=False)
    site_file.write_text(site_file.read_text() + request.param)
    site = load_site(site_file)
    with shared_cluster():
        yield site, Workdir.open(site, folder / "work")


def test_results_come_in_order_and_small_work_starts_no_process(place):
    assert run_tasks(*place, operator.neg, range(50), "") == [-n for n in range(50)]
    here = set(run_tasks(*place, lambda _: os.getpid(), range(3), "")) == {os.getpid()}
    assert here == (not place[0].dask.processes)


def test_split_tasks_pass_their_results_on(place):
    steps = partial(operator.mul, 10), operator.add, lambda item, results: (item, results)
    assert run_split_tasks(*place, steps, [(1, [1, 2]), (2, [])], "") == [(1, [11, 12]), (2, [])]


@pytest.mark.parametrize("failing", range(3))
def test_a_message_from_any_step_reaches_the_caller(place, failing):
    def refuse(*_):
        raise InputError("refused")

    steps = [abs, operator.add, lambda *_: None]
    steps[failing] = refuse
    with pytest.raises(InputError, match="refused"):
        run_split_tasks(*place, tuple(steps), [(1, [1, 2])], "")


def test_a_tasks_own_timeout_is_not_waited_out(place):
    def time_out(_):
        raise TimeoutError("its own")

    with pytest.raises(TimeoutError, match="its own"):
        run_tasks(*place, time_out, [0], "")


@pytest.mark.slow
def test_a_script_without_a_main_guard_runs_once(tmp_path):
    site_file = write_site(PlantSpec(1, 1), tmp_path, historian=False)
    site_file.write_text(site_file.read_text() + "[dask]\nprocesses = true\nworkers = 1\n")
    (tmp_path / "script.py").write_text(UNGUARDED)
    command = [sys.executable, tmp_path / "script.py", site_file, tmp_path / "work"]
    assert subprocess.check_output(command, text=True, timeout=200).split() == ["started", "True"]
