import gc
import os
import signal
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest

from pipelines.compute.aside import ASIDE, REGISTRY_ASIDE

KILLED = """
import os, signal
from pipelines.compute.aside import ASIDE

with ASIDE.running(os.getpid):
    print(ASIDE.do(os.getpid), flush=True)
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_work_is_done_there_and_the_process_ends_with_the_block():
    assert ASIDE.do(os.getpid) == os.getpid()
    with ASIDE.running(os.getpid):
        ASIDE.do(partial(print, "this must not be taken for a reply", flush=True))
        other = ASIDE.do(os.getpid)
        assert psutil.Process(other).ppid() == os.getpid()
    assert not psutil.pid_exists(other)


def test_work_is_done_here_once_the_process_has_died():
    with ASIDE.running(os.getpid):
        os.kill(ASIDE.do(os.getpid), signal.SIGKILL)
        assert [ASIDE.do(os.getpid), ASIDE.do(os.getpid)] == [os.getpid()] * 2


def test_two_processes_work_side_by_side_each_at_its_priority(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ASIDE.running(os.getpid), REGISTRY_ASIDE.running(gc.disable, niceness=1):
        ASIDE.begin(pipe.read_bytes)
        assert REGISTRY_ASIDE.do(partial(pipe.write_text, "on")) == 2
        assert (ASIDE.do(gc.isenabled), REGISTRY_ASIDE.do(gc.isenabled)) == (True, False)
        assert REGISTRY_ASIDE.do(partial(os.nice, 0)) == min(os.nice(0) + 1, 19)


def test_what_fails_only_there_succeeds_and_a_real_failure_is_raised_here():
    with ASIDE.running(partial(__import__, "json"), without=["json"]):
        assert ASIDE.do(os.getpid) == os.getpid()
    with ASIDE.running(os.getpid), pytest.raises(ValueError, match="invalid literal"):
        ASIDE.do(partial(int, "x"))


def test_begun_work_is_finished_in_order_and_even_if_the_job_fails(tmp_path):
    seen = []

    def job():
        with ASIDE.running(os.getpid):
            for name in "abc":
                path = tmp_path / name
                ASIDE.begin(path.touch, lambda path=path: seen.append((path.name, path.exists())))
                if name == "a":
                    assert not seen
                    ASIDE.finish()
                    assert seen
            raise KeyError

    with pytest.raises(KeyError):
        job()
    assert seen == [("a", True), ("b", True), ("c", True)]


def test_a_killed_run_leaves_no_process():
    other = int(subprocess.run([sys.executable, "-c", KILLED], capture_output=True).stdout)
    for _ in range(600):
        try:
            if psutil.Process(other).status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.1)
    pytest.fail("the second process is still there")
