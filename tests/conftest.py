import os
from pathlib import Path
from typing import NamedTuple

import pytest
from filelock import FileLock
from hypothesis import settings

from pipelines.cli import main
from pipelines.job import run_job
from pipelines.site import load_site
from pipelines.workdir import Workdir

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(scope="session")
def data():
    """The folder of outside data; a test that needs it is skipped without it."""
    if not os.environ.get("BESS_TEST_DATA"):
        pytest.skip("BESS_TEST_DATA is not set")
    return Path(os.environ["BESS_TEST_DATA"]).resolve()


@pytest.fixture
def bess(capsys):
    """Run the command line in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Result(stopped.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def finished_run(data, tmp_path_factory):
    """(site, workdir) of a whole run on an outside site, shared by all workers. Only read it."""
    shared = tmp_path_factory.getbasetemp()
    if os.environ.get("PYTEST_XDIST_WORKER"):
        shared = shared.parent

    def run(name):
        site = load_site(data / name / "site.toml")
        with FileLock(shared / f"{name}.lock"):
            workdir = Workdir.open(site, shared / f"run-{name}")
            if not (workdir.published / "latest").exists():
                run_job(site, workdir)
        return site, workdir

    return run
