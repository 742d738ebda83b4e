import os
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

from pipelines.cli import main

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
