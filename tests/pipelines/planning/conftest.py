import pytest

from tests.pipelines.planning.plants import Planner, make_site


@pytest.fixture
def planner(tmp_path):
    """Make a planner for two groups of four racks, with more lines in its site file."""
    return lambda extra="", **size: Planner(make_site(tmp_path, extra, **size))
