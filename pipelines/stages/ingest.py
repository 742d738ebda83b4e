"""Ingest: from the historian into the store."""

from typing import TYPE_CHECKING

from pipelines.compute.libraries import show_compiling
from pipelines.historian.files.load import load_exports
from pipelines.scope import EVERYTHING, Outcome, Scope
from pipelines.site import Site
from pipelines.workdir import Workdir, group_locks

if TYPE_CHECKING:
    from pipelines.historian.pi import Credentials

_SHOWN_WARNINGS = 20


def ingest(
    site: Site,
    workdir: Workdir,
    scope: Scope = EVERYTHING,
    *,
    credentials: "Credentials | None" = None,
) -> Outcome:
    """Store what is new or changed at the source. `credentials` replace the environment's."""
    show_compiling()
    with workdir.locked(group_locks(site, scope)):
        if site.historian.kind == "files":
            tally = load_exports(site, workdir, scope)
        else:
            from pipelines.historian.pi.pull import pull

            tally = pull(site, workdir.store, scope, credentials, workdir.root)
    changed, warnings = tally.changed, list(dict.fromkeys(tally.warnings))
    if len(warnings) > _SHOWN_WARNINGS:
        # The last ones are about the site as a whole.
        warnings[_SHOWN_WARNINGS - 8 : -7] = [
            f"... and {len(warnings) - _SHOWN_WARNINGS + 1} more."
        ]
    days = len({partition.day for partition in changed})
    summary = f"{len(changed):,} group-days on {days:,} days stored" if changed else "nothing new"
    return Outcome(len(changed), summary, tuple(warnings))
