"""The export files that hold nothing of one group's.

With a file for each rack and day, those are tens of thousands a year in each group's ledger. So
they are noted by digests alone, and are never looked at one by one.
"""

from collections.abc import Mapping, Set

Saved = dict[str, list[str]]
"""By the settings that they were read with: the files' marks, and their contents, as two texts."""


class ForeignFiles:
    def __init__(self, saved: Saved, settings: str) -> None:
        self._settings = settings
        self._known = {
            own: dict(zip(marks.split(), contents.split(), strict=True))
            for own, (marks, contents) in saved.items()
        }
        self.current = set(self._known.setdefault(settings, {}).values())
        """The contents that are known to be foreign under the present settings."""

    @property
    def contents(self) -> dict[str, str]:
        """By mark."""
        found: dict[str, str] = {}
        for known in self._known.values():
            found |= known
        return found

    def has_been(self, mark: str, content: str) -> bool:
        """Whether this file was foreign when last read, under whatever settings."""
        return any(known.get(mark) == content for known in self._known.values())

    def follow(self, present: Mapping[str, str]) -> bool:
        """Take the marks that these contents have now, and drop the rest. True if any changed."""
        before = dict(self._known)
        for settings, known in before.items():
            contents = self.current if settings == self._settings else set(known.values())
            self._known[settings] = {m: c for m, c in present.items() if c in contents}
        return self._known != before

    def saved(self, foreign: Mapping[str, str], read: Set[str]) -> Saved:
        """With the files that are now found `foreign`, among those `read` with these settings."""
        saved = {}
        for settings, known in self._known.items():
            if settings == self._settings:
                known = {**known, **foreign}
            else:
                known = {mark: content for mark, content in known.items() if mark not in read}
            if known:
                saved[settings] = [" ".join(known), " ".join(known.values())]
        return saved
