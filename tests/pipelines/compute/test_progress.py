import io
import re
import sys
import time

import pytest

from pipelines.compute import progress
from pipelines.compute.libraries import loading
from pipelines.compute.progress import track, waiting


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty = lambda: terminal

    def wait_for(self, pattern):
        deadline = time.monotonic() + 60
        while not re.search(pattern, self.getvalue()):
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.01)


@pytest.fixture
def screen(monkeypatch):
    for name in ("BAR_AFTER_S", "LINE_AFTER_S", "LINE_EVERY_S"):
        monkeypatch.setattr(progress, name, 0.05)
    monkeypatch.setenv("TERM", "xterm")

    def attach(terminal):
        monkeypatch.setattr(sys, "stderr", Screen(terminal))
        return sys.stderr

    return attach


@pytest.mark.parametrize("terminal", [False, True])
def test_long_work_says_how_long_is_left(screen, terminal):
    shown = screen(terminal)
    with waiting("Loading [red]", 600):
        shown.wait_for(r"Loading \[red\]: about 10 min left")
        for step in track(range(2), "Reading", 100_000):
            shown.wait_for(r"Reading: 1 of 100,000, about .* left" if step else "Reading: 0 of")
    assert ("\x1b" in shown.getvalue()) == terminal


def test_work_that_overruns_its_estimate_says_how_long_it_has_taken(screen):
    shown = screen(False)
    with waiting("Training", 0.001):
        shown.wait_for(r"Training: \d+ s so far\n")


def test_short_work_is_silent(capsys, monkeypatch):
    monkeypatch.setattr(progress, "LINE_AFTER_S", 600)
    assert list(track("ab", "Reading", 2)) == ["a", "b"]
    assert capsys.readouterr().err == ""


def test_a_deferred_module_loads_when_it_is_used(tmp_path, monkeypatch):
    (tmp_path / "heavy_part.py").write_text("ANSWER = 42\n")
    (tmp_path / "light_whole.py").write_text("import heavy_part\n")
    monkeypatch.syspath_prepend(tmp_path)
    with loading("a library", 1, deferred=["heavy_part"]):
        import light_whole
    assert "heavy_part" not in sys.modules
    assert light_whole.heavy_part.ANSWER == 42


def test_a_part_of_a_deferred_package_can_be_imported(tmp_path, monkeypatch):
    (tmp_path / "heavy_package").mkdir()
    (tmp_path / "heavy_package/__init__.py").write_text("WHOLE = 1")
    (tmp_path / "heavy_package/part.py").write_text("PART = 2")
    monkeypatch.syspath_prepend(tmp_path)
    with loading("a library", 1, deferred=["heavy_package"]):
        import heavy_package.part
    assert (heavy_package.WHOLE, heavy_package.part.PART) == (1, 2)
