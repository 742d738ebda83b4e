"""Reading stored rack tags, with the site's units and sign applied."""

from collections.abc import Callable
from datetime import timedelta
from functools import cache

import numpy as np

from models.series import Floats, Ints, RackSeries, same_instants
from pipelines.samples.events import DAY_US, Events, start_us
from pipelines.samples.stored import Header, Key, read_header, read_samples, read_with_header
from pipelines.samples.units import convert
from pipelines.scope import Partition
from pipelines.site import Site
from pipelines.storage.tables import QUALITY
from pipelines.workdir import Workdir
from validation.align import align
from validation.rack_day import screen_group
from validation.signals import Limits, RackTags, TagSeries

_CARRIED = ("rack_current_a", "rack_mean_cell_voltage_v", "rack_voltage_v")
_TEMPERATURE = "rack_temperature_c"
_CARRY_FROM_US = 300_000_000

Neighbour = tuple[Key, int, float | None, bool, str]
"""A tag, one event's time and value, and the tag's `step` and unit."""


def read_racks(site: Site, workdir: Workdir, partition: Partition) -> dict[int, RackSeries]:
    """Each rack that has both voltage and current, by rack number, with nothing screened out."""
    limits = limits_of(site)
    racks = {n: align(tags, limits) for n, tags in read_rack_tags(site, workdir, partition).items()}
    return {n: series for n, series in racks.items() if len(series)}


def read_valid_racks(site: Site, workdir: Workdir, partition: Partition) -> dict[int, RackSeries]:
    """The racks that passed validation, without the samples that the screens removed."""
    quality = workdir.store.read_if_present(partition.table(QUALITY), ["rack", "valid", "repaired"])
    valid = {n: repaired for n, ok, repaired in quality.rows() if ok} if quality is not None else {}
    if not valid:
        return {}
    racks, limits = read_rack_tags(site, workdir, partition), limits_of(site)
    wanted = [n for n in valid if n in racks]
    if any(valid.values()):
        screened = screen_group(racks, limits)
        found = {n: screened[n].series for n in wanted}
    else:
        found = {n: align(racks[n], limits) for n in wanted}
    return {n: series for n, series in found.items() if len(series)}


def read_signal(
    site: Site, workdir: Workdir, partition: Partition, signal: str
) -> dict[int, TagSeries]:
    """One signal's own events, by rack number; `signal` is a key of `historian.tags`."""
    return signal_in(site, partition, signal, read_samples(workdir.store, partition))


def signal_in(
    site: Site, partition: Partition, signal: str, stored: dict[Key, Events]
) -> dict[int, TagSeries]:
    """One signal, out of a partition's events."""
    seconds = _Seconds()
    return {
        rack: _applied(site, name, events, seconds)
        for (rack, name), events in stored.items()
        if name == signal and rack in site.plant.racks_of(partition.group)
    }


def read_rack_tags(site: Site, workdir: Workdir, partition: Partition) -> dict[int, RackTags]:
    """Every rack's tags, before they are put on one time base."""
    header, stored = read_with_header(workdir.store, partition)

    @cache
    def header_of(day: Partition) -> Header | None:
        return header if day == partition else read_header(workdir.store, day)

    for key, time_us, value, step, unit in neighbours(site, partition, header_of):
        lone = Events(np.array([time_us]), np.array([value], float), step, unit)
        stored[key] = stored[key].over(lone) if key in stored else lone
    return rack_tags(site, partition, stored)


def rack_tags(site: Site, partition: Partition, stored: dict[Key, Events]) -> dict[int, RackTags]:
    """Every rack's tags, out of a partition's events."""
    start_s, seconds, nothing = start_us(partition.day) / 1e6, _Seconds(), TagSeries()

    def tag(rack: int, signal: str) -> TagSeries:
        events = stored.get((rack, signal)) if getattr(site.historian.tags, signal) else None
        return _applied(site, signal, events, seconds) if events else nothing

    def of_rack(rack: int) -> RackTags:
        mean, total = tag(rack, "rack_mean_cell_voltage_v"), tag(rack, "rack_voltage_v")
        per_cell = TagSeries(total.time_s, total.values / site.plant.cells_per_rack, total.step)
        voltage, second = (mean, per_cell) if len(mean.good()) else (per_cell, nothing)
        current, temperature = tag(rack, "rack_current_a"), tag(rack, _TEMPERATURE)
        return RackTags(start_s, voltage, current, temperature, second)

    return {rack: of_rack(rack) for rack in site.plant.racks_of(partition.group)}


def neighbours(
    site: Site, partition: Partition, header_of: Callable[[Partition], Header | None]
) -> list[Neighbour]:
    """The events of the days on either side that a compressed tag needs to reach midnight.

    A steady charge through the night may leave no current event for hours.
    """
    header = header_of(partition)
    start = start_us(partition.day)
    reach = site.validation.max_silence_h * 3.6e9
    entries = header.entries.items() if header else ()
    sparse = {key: e for key, e in entries if e.signal in _CARRIED and not e.regular}
    early = {key: e.first[0] for key, e in sparse.items() if e.first[0] - start > _CARRY_FROM_US}
    late = {k: e.last[0] for k, e in sparse.items() if start + DAY_US - e.last[0] > _CARRY_FROM_US}
    found = []
    for days, silent in ((-1, early), (1, late)):
        beside = silent and header_of(partition._replace(day=partition.day + timedelta(days)))
        for key, own_us in silent.items():
            if beside and (entry := beside.entries.get(key)):
                time_us, value = entry.last if days < 0 else entry.first
                if abs(time_us - own_us) <= reach:
                    found.append((key, time_us, value, entry.step, entry.unit))
    return found + (_last_temperatures(site, partition, header, header_of) if header else [])


def _last_temperatures(
    site: Site,
    partition: Partition,
    header: Header,
    header_of: Callable[[Partition], Header | None],
) -> list[Neighbour]:
    """A steady temperature may leave no event for a whole day, so the one before is carried."""
    start, own = start_us(partition.day), header.entries
    keys = [(rack, _TEMPERATURE) for rack in site.plant.racks_of(partition.group)]
    silent = [k for k in keys if k not in own or own[k].first[0] - start > _CARRY_FROM_US]
    if not silent or not site.historian.tags.rack_temperature_c:
        return []
    before = header_of(partition._replace(day=partition.day - timedelta(1)))
    entries = {k: before.entries[k] for k in silent if before and k in before.entries}
    reach = site.validation.max_silence_h * 3.6e9
    return [(k, *e.last, e.step, e.unit) for k, e in entries.items() if start - e.last[0] <= reach]


def limits_of(site: Site) -> Limits:
    cell, settings = site.cell, site.validation
    return Limits(
        cell.capacity_ah,
        cell.nominal_v,
        cell.min_v,
        cell.max_v,
        floats=cell.chemistry == "lead_acid",
        max_c_rate=settings.max_c_rate,
        max_silence_s=settings.max_silence_h * 3600,
        max_skew_s=settings.max_skew_s,
        current_wraps_at_a=settings.current_wraps_at_a,
    )


class _Seconds:
    """Times in seconds. Tags that are scanned together get one and the same array."""

    def __init__(self) -> None:
        self._time_us, self._time_s = np.empty(0, np.int64), np.empty(0)

    def __call__(self, time_us: Ints) -> Floats:
        if not same_instants(time_us, self._time_us):
            self._time_us, self._time_s = time_us, time_us / 1e6
        return self._time_s


def _applied(site: Site, signal: str, events: Events, seconds: _Seconds) -> TagSeries:
    historian = site.historian
    values = convert(events.values, signal, getattr(historian.units, signal) or events.unit)
    if signal == "rack_current_a" and historian.charge_current == "negative":
        values = -values
    return TagSeries(seconds(events.time_us), values, events.step or signal in historian.step)
