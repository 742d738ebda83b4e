"""Remembering what a run left in order, so that the next need not look at it again.

Stamps decide what is due. These notes only spare the look at stamps that cannot have changed, so
they may be lost at any time. They know local files only.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from pipelines.scope import Outcome, Scope
from pipelines.site import Site
from pipelines.storage.atomic import write_atomically
from pipelines.storage.file_states import code_state, file_states, states_digest
from pipelines.storage.store import digest
from pipelines.storage.tables import CELL_LAST_HOUR, CELL_SAMPLES
from pipelines.workdir import Workdir

Said = list[tuple[str, Outcome]]
# The cell index speaks for these, which are most of a plant's files.
_BULK = (CELL_SAMPLES, CELL_LAST_HOUR)


@contextmanager
def unsettled_days(
    site: Site, workdir: Workdir, scope: Scope, step: str, datasets: Sequence[str]
) -> Iterator[Scope]:
    """`scope`, from the day before the first whose tables changed since the step last ended.

    Hold the scope's locks.
    """
    if scope.start or not workdir.store.local:
        yield scope
        return
    path = workdir.cache / f"days-{step}-{digest(scope.groups)}.json"
    key, note = _settings(site), _read(path)
    known = note["days"] if note.get("key") == key else {}
    now = _days(workdir, datasets, scope)
    changed = [day for day in now.keys() | known.keys() if now.get(day) != known.get(day)]
    start = date.fromisoformat(min(changed)) - timedelta(1) if changed else date.max
    narrowed = replace(scope, start=start)
    # Later days depend on these, so they must not pass for settled if the step is cut short.
    earlier = {day: state for day, state in now.items() if day < str(start)}
    if changed:
        _write(path, {"key": key, "days": earlier})
    yield narrowed
    if changed:
        after = earlier | _days(workdir, datasets, narrowed)
        days = {day: state for day, state in after.items() if day <= str(scope.end or date.max)}
        _write(path, {"key": key, "days": days})


def look_through(workdir: Workdir, datasets: Sequence[str], scope: Scope) -> None:
    """List now the folders that `unsettled_days` will."""
    if workdir.store.local and not scope.start:
        _days(workdir, datasets, scope)


def _days(workdir: Workdir, datasets: Sequence[str], scope: Scope) -> dict[str, str]:
    states = defaultdict[str, str](str)
    for dataset in datasets:
        if dataset not in _BULK:
            for day in workdir.store.days(dataset, replace(scope, end=None)):
                states[day.name] += day.state
    return dict(states)


class LastRun:
    """The last whole job. If neither its inputs nor what it left have changed, nothing is new."""

    def __init__(self, site: Site, workdir: Workdir, scope: Scope) -> None:
        self._workdir, self._path = workdir, _run_note(workdir)
        self._note = _read(self._path)
        # A historian, a registry or a store elsewhere can change without a sign here.
        local = site.historian.kind == "files" and workdir.store.local
        self._inputs = None
        if local and not site.model.tracking_uri:
            given = (*_paths(site), workdir.root / "tasks" / "log.json")
            states = [states_digest(file_states(path, [str(workdir.root)])) for path in given]
            # A test or a sample that was in the future may not be so tomorrow.
            self._inputs = digest(_settings(site), repr(scope), states, date.today())

    @property
    def ended(self) -> bool:
        """False if a run may have been cut short since."""
        return bool(self._note)

    def standing_warnings(self) -> Said | None:
        """What the job would warn of again; None if there may be work to do."""
        if self._inputs is None or self._note.get("inputs") != self._inputs:
            return None
        if self._note["left"] != self._left():
            return None
        return [(step, Outcome(0, "", tuple(texts))) for step, texts in self._note["warnings"]]

    def record(self, said: Said, *, finished: bool) -> None:
        inputs = self._inputs if finished else None
        warnings = [(step, outcome.warnings) for step, outcome in said if outcome.warnings]
        _write(
            self._path, {"inputs": inputs, "left": inputs and self._left(), "warnings": warnings}
        )

    def _left(self) -> str:
        root, store = self._workdir.root, self._workdir.store.root
        kept = (store, root / "tasks", root / "mlflow", root / "published" / "latest")
        skip = [f"{store}/{name}" for name in _BULK]
        places = (*kept, root / "data_docs" / "index.html")
        return digest([states_digest(file_states(place, skip)) for place in places])


def forget_last_run(workdir: Workdir) -> None:
    _run_note(workdir).unlink(missing_ok=True)


def _run_note(workdir: Workdir) -> Path:
    return workdir.cache / "last-run.json"


def _settings(site: Site) -> str:
    return digest(site.sha256, repr(site), code_state())


def _paths(section: BaseModel) -> Iterator[Path]:
    """Every file and folder that the site file names."""
    for _, value in section:
        if isinstance(value, Path):
            yield value.resolve()
        elif isinstance(value, BaseModel):
            yield from _paths(value)


def _read(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        return dict(json.loads(path.read_bytes()))
    return {}


def _write(path: Path, note: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(note).encode())
