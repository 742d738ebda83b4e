import gc
import os
import signal
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest

from pipelines.compute.aside import begin_aside, do_aside, finish_aside, second_process

KILLED = """
import os, signal
from pipelines.compute.aside import do_aside, second_process

with second_process("os:getpid"):
    print(do_aside(os.getpid), flush=True)
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_work_is_done_there_and_the_process_ends_with_the_block():
    assert do_aside(os.getpid) == os.getpid()
    with second_process("os:getpid"):
        do_aside(partial(print, "this must not be taken for a reply", flush=True))
        other = do_aside(os.getpid)
        assert psutil.Process(other).ppid() == os.getpid()
    assert not psutil.pid_exists(other)


def test_work_is_done_here_once_the_process_has_died():
    with second_process("os:getpid"):
        os.kill(do_aside(os.getpid), signal.SIGKILL)
        assert [do_aside(os.getpid), do_aside(os.getpid)] == [os.getpid()] * 2


def test_once_it_is_idle_it_prepares_more_with_every_package():
    with second_process("os:getpid", without=["gc"], when_idle="gc:disable"):
        assert any(time.sleep(0.05) or not do_aside(gc.isenabled) for _ in range(600))


def test_what_fails_only_there_succeeds_and_a_real_failure_is_raised_here():
    with second_process("json:JSONDecoder", without=["json"]):
        assert do_aside(os.getpid) == os.getpid()
    with second_process("os:getpid"), pytest.raises(ValueError, match="invalid literal"):
        do_aside(partial(int, "x"))


def test_begun_work_is_finished_in_order_and_even_if_the_job_fails(tmp_path):
    seen = []

    def job():
        with second_process("os:getpid"):
            for name in "abc":
                path = tmp_path / name
                begin_aside(path.touch, lambda path=path: seen.append((path.name, path.exists())))
                if name == "a":
                    assert not seen
                    finish_aside()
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
