"""What the readers of all export forms hand their columns to."""

import re
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from models.series import Bools, Floats, Ints
from pipelines.historian.files.quality_codes import QualityReader
from pipelines.historian.files.router import BAD, Columns, Router
from pipelines.historian.files.stated_units import Sources, StatedUnits
from pipelines.reading.clock import second_pass, wall_to_utc
from pipelines.reading.numbers import parse_numbers, says_no_value, split_units
from pipelines.reading.spelling import CellError, Spelling
from pipelines.reading.times import Times, parse_times, times_from_numbers, zone_labels
from pipelines.reading.zones import zone_in
from pipelines.samples.channels import UNKNOWN

_YEAR_1980_US = 315_532_800_000_000
_AHEAD_US = 2 * 86_400_000_000
_CUT_SHORT = "resize to show all values"
_CHATTER = r"(?i)^(?:no more values|number of values|the supplied datetime|resize to show)"


class Intake:
    """Reads one file's times and values, and passes them on in UTC."""

    def __init__(self, router: Router) -> None:
        site = router.channels.site
        self.router, self.zone = router, site.historian.timezone or site.timezone
        self.spelling = Spelling(
            site.historian.date_order,
            site.historian.decimal,
            order_hint=f'Set historian.date_order to "dmy" or "mdy" in {site.file}.',
            decimal_hint=f'Set historian.decimal to "." or "," in {site.file}.',
        )
        self.units = StatedUnits(router.channels)
        self._quality = QualityReader(
            site.historian.quality, f'Set historian.quality = "opc_da" in {site.file} if 0 is bad.'
        )
        self._site = site
        self._left_out: Counter[str] = Counter()
        self._states: Counter[str] = Counter()
        self._cut_short = False
        self._direction = 0
        self._wall_span = [2**62, 0]
        # Rows of the hour that occurs twice wait, by tags and day, until their order is known.
        self._twice: dict[tuple[tuple[int, ...], int], list[list[np.ndarray]]] = defaultdict(list)

    def look_up(self, names: Sequence[str | None]) -> Sources:
        return self.units.of_names(names, self.router.look_up(names))

    def times(self, cells: pl.Series, heading: str = "") -> Times:
        """A zone in the `heading` goes before the site's, for times that carry none."""
        given, stated = self._site.historian.timezone, zone_in(heading)
        self.zone = given or self._site.timezone
        if isinstance(stated, str) and "/" in stated:
            self.zone = stated
        times = self._times(cells)
        local = times.local & times.known
        if stated is None or stated == self.zone or not local.any():
            return times
        if isinstance(stated, int):
            shifted = times.time_us - times.local * stated * 1_000_000
            return Times(shifted, np.zeros_like(local), times.known)
        if stated not in zone_labels(self.zone) and not given:
            raise CellError(
                int(np.argmax(local)),
                f"the heading {heading[:60]!r} names another zone than {self.zone}. Set "
                f"historian.timezone in {self._site.file} to the zone of these times.",
            )
        return times

    def _times(self, cells: pl.Series) -> Times:
        if isinstance(cells.dtype, pl.Datetime):
            local = np.full(len(cells), cells.dtype.time_zone is None)
            # Polars would plan a query for each step, which takes longer than the work.
            known = cells.is_not_null().to_numpy() if cells.has_nulls() else np.ones_like(local)
            ticks = cells.to_numpy().view(np.int64)
            ticks = np.where(known, ticks, 0) if cells.has_nulls() else ticks
            unit = cells.dtype.time_unit
            return Times(
                ticks // 1000 if unit == "ns" else ticks * (1000 if unit == "ms" else 1),
                local,
                known,
            )
        if cells.dtype.is_numeric():
            times = times_from_numbers(cells.cast(pl.Float64).fill_null(0).to_numpy())
        else:
            times = parse_times(cells.cast(pl.String), self.spelling, self.zone)
        if not times.known.all():
            rows = np.flatnonzero(~times.known)
            text = cells.gather(rows).cast(pl.String).fill_null("")
            self._note_cut(text)
            # Words in a time column are headings and remarks; digits were meant to be a time.
            wrong = text.str.contains(r"^\W*\d|\d:\d\d|^##") & ~text.str.contains(_CHATTER)
            if wrong.any():
                first = wrong.arg_true()[0]
                raise CellError(rows[first], f"{text[first][:60]!r} is not a date and time.")
        return times

    def values(
        self, cells: pl.Series, times: Times, sources: Sources, index: Callable[[], Ints]
    ) -> Floats:
        """NaN for an empty cell, and BAD for a state word.

        `index` gives each cell's position in `sources`, and is called only if units need it.
        """
        numeric = cells.dtype.is_numeric() or cells.dtype == pl.Null
        cells = cells.cast(pl.Float64 if numeric else pl.String)
        values = cells.to_numpy() if numeric else parse_numbers(cells, self.spelling)
        if sources.units:
            values = self.units.by_names(values, sources, index())
        if numeric:
            return values
        rows = np.flatnonzero(np.isnan(values) & cells.is_not_null().to_numpy())
        if len(rows):
            words = cells.gather(rows)
            # A lookup that joins tags leaves #N/A where one has no row; alone, it is an error.
            failed = words.str.starts_with("#") & (len(sources.channels) == 1)
            rows = rows[(failed | ~says_no_value(words)).to_numpy()]
            values[rows] = self._with_units(cells, rows, sources.channels[index()[rows]])
            rows = rows[np.isnan(values[rows])]
            words = cells.gather(rows)
            self._note_cut(words)
            state = times.known[rows] & ~words.str.contains(_CHATTER).to_numpy()
            values[rows[state]] = BAD
            self._note_states(words.filter(state))
        return values

    def flagged(self, values: Floats, role: str, cells: pl.Series) -> Floats:
        """The values, with BAD where a quality column marks them as no measurement."""
        bad = self._quality.bad(role, cells)
        if not bad.any():
            return values
        self._note_states(f"{role} " + cells.filter(bad).cast(pl.String))
        return np.where(bad, BAD, values)

    def _with_units(self, cells: pl.Series, rows: Ints, channel: Ints) -> Floats:
        numbers, units = split_units(cells.gather(rows))
        if units.null_count() == len(units):
            return np.full(len(rows), np.nan)
        try:
            values = parse_numbers(numbers, self.spelling)
        except CellError as error:
            raise CellError(rows[error.row], str(error)) from None
        return self.units.by_cells(values, units.fill_null(""), channel)

    def add_events(self, channel: Ints, times: Times, values: Floats) -> None:
        """Rows of a long table, where an empty value is a bad state."""
        if np.isnan(values).any():
            untimed = ~times.known & np.isnan(values)
            values = np.where(np.isnan(values) & ~untimed, BAD, values)
        if len(channel) and channel.min() == UNKNOWN:
            ours = channel != UNKNOWN
            channel, times, values = channel[ours], times.where(ours), values[ours]
        time_us, latest_us, usable, twice = self._to_utc(times, [values])
        for one in np.unique(channel[twice]).tolist():
            rows = twice[channel[twice] == one]
            self._hold((one,), times.time_us[rows], time_us[rows], latest_us[rows], [values[rows]])
        self.router.add_events(channel[usable], time_us[usable], values[usable])

    def add_columns(self, channels: Ints, times: Times, columns: Columns) -> None:
        """Columns that share a time column."""
        time_us, latest_us, usable, twice = self._to_utc(times, columns)
        if len(twice):
            parts = times.time_us[twice], time_us[twice], latest_us[twice]
            self._hold(tuple(channels.tolist()), *parts, [values[twice] for values in columns])
        if not isinstance(usable, slice):
            time_us, columns = time_us[usable], [values[usable] for values in columns]
        self.router.add_columns(channels, time_us, columns)

    def is_certain(self, times: Times) -> bool:
        """Whether each of these times is one instant, whatever the order of the rows."""
        wall = times.time_us[times.local]
        if self.zone == "UTC" or not len(wall):
            return True
        if wall.min() <= _YEAR_1980_US or wall.max() >= time.time() * 1e6 + _AHEAD_US:
            return False
        earliest, latest, skipped = wall_to_utc(wall, self.zone)
        return not (skipped | (earliest != latest)).any()

    def finish(self) -> list[str]:
        """Place the rows of any repeated hour, and return what the user should know."""
        for (channels, _), pieces in self._twice.items():
            wall, earliest, latest, values = (
                np.concatenate(part, axis=-1) for part in zip(*pieces, strict=True)
            )
            second = second_pass(wall, newest_first=self._direction < 0)
            if second is None and len(np.unique(wall)) == len(wall):
                # A file that only begins or only ends in this hour holds just one pass of it.
                begins, ends = (abs(end - wall[0]) < 3.6e9 for end in self._wall_span)
                second = np.full(len(wall), begins) if begins != ends else None
            if second is None:
                cause = f"the hour occurs twice in {self.zone}, and row order does not say which"
                self._left_out[cause] += int(np.isfinite(values).sum())
            else:
                time_us = np.where(second, latest, earliest)
                self.router.add_columns(np.array(channels), time_us, list(values))
        notes = [f"{n:,} values left out: {cause}." for cause, n in self._left_out.items() if n]
        notes += [*self.units.notes.values(), *self.router.repeats.notes()]
        if self._states:
            words = ", ".join(repr(word) for word, _ in self._states.most_common(4))
            notes.append(f"{self._states.total():,} cells read as bad states, such as {words}.")
        if self._cut_short:
            notes.append("the export is cut short ('Resize to show all values'). Export it again.")
        return notes

    def _to_utc(self, times: Times, columns: Columns) -> tuple[Ints, Ints, Bools | slice, Ints]:
        """Earliest and latest UTC of each row, the rows to pass on, and those that must wait."""
        time_us, usable = times.time_us, times.known
        self._leave_out(~usable, columns, "they have no time")
        now_us = time.time() * 1e6
        if len(time_us) and not _YEAR_1980_US < time_us.min() <= time_us.max() < now_us + _AHEAD_US:
            absurd = usable & ((time_us <= _YEAR_1980_US) | (time_us >= now_us + _AHEAD_US))
            self._leave_out(absurd, columns, "they are dated before 1980 or in the future")
            usable = usable & ~absurd
        latest_us, twice = time_us, np.empty(0, np.int64)
        local = times.local & usable
        if self.zone != "UTC" and local.any():
            rows = slice(None) if local.all() else np.flatnonzero(local)
            wall = time_us[rows]
            self._direction += int(np.sign(np.diff(wall)).sum())
            low, high = self._wall_span
            self._wall_span = [min(low, int(wall.min())), max(high, int(wall.max()))]
            time_us, latest_us, skipped = time_us.copy(), time_us.copy(), np.zeros_like(local)
            time_us[rows], latest_us[rows], skipped[rows] = wall_to_utc(wall, self.zone)
            if any(np.isfinite(values[skipped]).any() for values in columns):
                raise CellError(
                    int(np.argmax(skipped)),
                    f"this time does not exist in {self.zone}, as the clocks went forward. If the "
                    'file is in another zone, set historian.timezone, for example to "UTC".',
                )
            twice = np.flatnonzero(time_us != latest_us)
            usable = usable & ~skipped & (time_us == latest_us)
        return time_us, latest_us, slice(None) if usable.all() else usable, twice

    def _hold(
        self,
        channels: tuple[int, ...],
        wall: Ints,
        earliest: Ints,
        latest: Ints,
        columns: list[Floats],
    ) -> None:
        values, change = np.stack(columns), latest // 86_400_000_000 // 30
        for one in np.unique(change).tolist():
            parts = (wall, earliest, latest, values)
            self._twice[channels, one].append([part[..., change == one] for part in parts])

    def _leave_out(self, rows: Bools, columns: Columns, cause: str) -> None:
        if rows.any():
            self._left_out[cause] += sum(int(np.isfinite(c[rows]).sum()) for c in columns)

    def _note_cut(self, words: pl.Series) -> None:
        self._cut_short |= bool(words.str.contains(f"(?i){re.escape(_CUT_SHORT)}").any())

    def _note_states(self, words: pl.Series) -> None:
        for word, count in words.str.head(40).rename("word").value_counts().iter_rows():
            known = word in self._states or len(self._states) < 100
            self._states[word if known else "..."] += count
