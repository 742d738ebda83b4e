"""Which tag is which signal of which rack or cell."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from pipelines.assets import Asset
from pipelines.errors import InputError
from pipelines.samples.numbering import Numbering
from pipelines.site import Site
from pipelines.site.tags import IN_TABLE
from pipelines.site.tags import SIGNALS as SIGNALS
from pipelines.site.template import Template
from pipelines.storage.store import digest

CELLS = "cell_voltage_v"
RACK_SIGNALS = tuple(signal for signal in SIGNALS if signal != CELLS)
UNKNOWN = -1

# Racks in parallel may have one voltage or temperature tag between them.
_SHARED = (
    "rack_voltage_v",
    "rack_mean_cell_voltage_v",
    "rack_temperature_c",
    "rack_soc_pct",
    "rack_bms_soh_pct",
)
_SERVER = re.compile(r"^(?:pi:|af:)?\\\\[^\\]+\\", re.IGNORECASE)
_UNIT = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])$")


def bare_name(tag: str) -> str:
    """A tag without its server. PI ignores letter case."""
    name = tag.strip().casefold()
    return _SERVER.sub("", name) if "\\" in name else name


def split_unit(heading: str) -> tuple[str, str]:
    """A heading without its server, and apart from it whatever stands in brackets at its end."""
    name = _SERVER.sub("", heading.strip())
    match = _UNIT.search(name)
    return (name[: match.start()], match[1] or match[2] or "") if match else (name, "")


def without_cells(site: Site) -> Site:
    """The site as if it had no tags for cell voltages."""
    tags = site.historian.tags.model_copy(update={CELLS: None})
    return site.model_copy(update={"historian": site.historian.model_copy(update={"tags": tags})})


class Channels:
    """Numbers for the site's tags: rack tags first, rack by rack, and then the cells."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.racks = site.plant.racks
        self.first_cell = len(self.racks) * len(RACK_SIGNALS)
        self.templates: dict[str, str] = site.historian.tags.model_dump(exclude_none=True)
        self.copies: dict[int, list[int]] = defaultdict(list)
        """Further channels that are fed by the same tag as the key."""
        self._first_rack = {r.group: n for n, r in enumerate(self.racks) if r.rack == 1}
        texts = {signal: text for signal, text in self.templates.items() if text != IN_TABLE}
        self._parsed = {signal: Template(text) for signal, text in texts.items()}
        bare = {signal: Template(_SERVER.sub("", text)) for signal, text in texts.items()}
        self._numbering = Numbering(site, bare)
        self._listed = self._read_table()
        self._by_name: dict[str, int] = {}
        for channel, name in self._names():
            first = self._by_name.setdefault(bare_name(name), channel)
            if first != channel:
                self._share(first, channel)

    @property
    def identity(self) -> dict[str, str]:
        """All that decides which tag is which, apart from the plant's layout; for digests."""
        table = {"table": digest(sorted(self._listed.items()))} if self._listed else {}
        return self.templates | table

    def find(self, tag: str) -> int:
        """The tag's channel, or UNKNOWN. A heading may add a unit in brackets."""
        if (channel := self._by_name.get(tag.casefold())) is not None:
            return channel
        channel = self._by_name.get(name := bare_name(tag))
        return self._by_name.get(_UNIT.sub("", name), UNKNOWN) if channel is None else channel

    def find_all(self, tags: Sequence[str]) -> list[int]:
        """As `find` on each. Most are spelt as the site file has them."""
        found = list(map(self._by_name.get, map(str.casefold, tags)))
        return [self.find(t) if c is None else c for t, c in zip(tags, found, strict=True)]

    def is_tag(self, tag: str) -> bool:
        return self.find(tag) != UNKNOWN

    def of_groups(self, groups: Iterable[int], signals: Iterable[str] = SIGNALS) -> Iterator[int]:
        """The channels that have a tag."""
        wanted = [signal for signal in signals if signal in self.templates]
        for group in groups:
            for rack in self.site.plant.racks_of(group):
                for signal in wanted:
                    start = self.channel(Asset(group, rack), signal)
                    count = self.site.plant.cells_per_rack if signal == CELLS else 1
                    channels = range(start, start + count)
                    if signal in self._parsed:
                        yield from channels
                    else:
                        yield from (channel for channel in channels if channel in self._listed)

    def channel(self, asset: Asset, signal: str) -> int:
        """The channel of a rack's signal or a cell's voltage; of a rack's cells, the first."""
        plant, index = self.site.plant, self._first_rack[asset.group] + (asset.rack or 1) - 1
        if signal != CELLS:
            return index * len(RACK_SIGNALS) + RACK_SIGNALS.index(signal)
        place = ((asset.module or 1) - 1) * plant.cells_per_module + (asset.cell or 1) - 1
        return self.first_cell + index * plant.cells_per_rack + place

    def signal(self, channel: int) -> str:
        return CELLS if channel >= self.first_cell else RACK_SIGNALS[channel % len(RACK_SIGNALS)]

    def rack(self, channel: int) -> Asset:
        if channel < self.first_cell:
            return self.racks[channel // len(RACK_SIGNALS)]
        return self.racks[(channel - self.first_cell) // self.site.plant.cells_per_rack]

    def cell(self, channel: int) -> int:
        """The cell's place in its rack, from 0."""
        return (channel - self.first_cell) % self.site.plant.cells_per_rack

    def key(self, channel: int) -> tuple[int, str]:
        return self.rack(channel).rack or 0, self.signal(channel)

    def name(self, channel: int) -> str:
        if channel in self._listed:
            return self._listed[channel]
        asset, signal, place = self.rack(channel), self.signal(channel), self.cell(channel)
        if signal not in self._parsed:
            return f"for {signal} of {asset}, which historian.tags.table lacks,"
        module, cell = divmod(place, self.site.plant.cells_per_module)
        rack = asset.rack or 1
        return self._parsed[signal].fill(
            {
                "group": asset.group,
                "rack": rack,
                "rack_in_plant": self._first_rack[asset.group] + rack,
                "module": module + 1,
                "cell": cell + 1,
                "cell_in_rack": place + 1,
            }
        )

    def telling_names(self, tags: Sequence[str]) -> list[str]:
        """The few of these tags that `check_numbering` needs."""
        per_rack, per_module = self.site.plant.cells_per_rack, self.site.plant.cells_per_module
        kinds: dict[object, str] = {}
        for tag, channel in zip(tags, self.find_all(tags), strict=True):
            if channel < self.first_cell or channel in self._listed:
                kinds[tag] = tag
                continue
            # Of a rack's own cells, only the first with each set of last numbers can tell.
            rack, place = divmod(channel - self.first_cell, per_rack)
            kinds.setdefault(
                (rack, place >= per_rack - per_module, (place + 1) % per_module == 0), tag
            )
        return self._numbering.telling(split_unit(tag)[0] for tag in kinds.values())

    def check_numbering(self, tags: Iterable[str], source: str) -> list[str]:
        """Stop or warn if the tags of `source`, ours and others, count from 0."""
        return self._numbering.check((split_unit(tag)[0] for tag in tags), source)

    def check_found(self, found: set[str], strangers: Iterable[str], source: str) -> list[str]:
        """Stop if current or voltage has no tag at all in `source`; warn of any other signal."""
        missing = [signal for signal in self.templates if signal not in found]
        lines = {signal: self._not_found(signal, list(strangers), source) for signal in missing}
        fatal = {"rack_current_a"}
        if not found & {"rack_mean_cell_voltage_v", "rack_voltage_v"}:
            fatal |= {"rack_mean_cell_voltage_v", "rack_voltage_v"}
        if fatal & set(missing):
            raise InputError("\n".join(lines[signal] for signal in missing if signal in fatal))
        return list(lines.values())

    def _names(self) -> Iterator[tuple[int, str]]:
        """Each channel that has a tag, with its name. A rack's cells are spelt together."""
        plant = self.site.plant
        if self._listed or CELLS not in self._parsed:
            yield from ((n, self.name(n)) for n in self.of_groups(plant.group_numbers))
            return
        yield from ((n, self.name(n)) for n in self.of_groups(plant.group_numbers, RACK_SIGNALS))
        places = range(plant.cells_per_rack)
        within = {
            "module": [n // plant.cells_per_module + 1 for n in places],
            "cell": [n % plant.cells_per_module + 1 for n in places],
            "cell_in_rack": [n + 1 for n in places],
        }
        template = self._parsed[CELLS]
        texts = {f: list(map(f.text, within[f.name])) for f in template.fields if f.name in within}
        for index, asset in enumerate(self.racks, 1):
            own = {"group": asset.group, "rack": asset.rack or 1, "rack_in_plant": index}
            parts = [
                [p] * len(places)
                if isinstance(p, str)
                else texts.get(p) or [p.text(own[p.name])] * len(places)
                for p in template.parts
            ]
            yield from enumerate(map("".join, zip(*parts, strict=True)), self.channel(asset, CELLS))

    def _not_found(self, signal: str, strangers: list[str], source: str) -> str:
        example = self.name(next(self.of_groups(self.site.plant.group_numbers, [signal])))
        by_bare = {bare_name(name): name for name in strangers}
        close = difflib.get_close_matches(bare_name(example), by_bare, n=3, cutoff=0)
        hint = f" The nearest names there: {', '.join(by_bare[n] for n in close)}." if close else ""
        hint += self._numbering.hint(signal, (split_unit(name)[0] for name in strangers))
        template = self.templates[signal]
        origin = "historian.tags.table" if template == IN_TABLE else f"the template {template}"
        return (
            f"{self.site.file}: historian.tags.{signal}: unknown tag. Neither {example} nor any "
            f"other name from {origin} is in {source}.{hint}"
        )

    def _read_table(self) -> dict[int, str]:
        """The tags that the table gives, which go before a template's."""
        plant, path = self.site.plant, self.site.historian.tags.table
        if path is None:
            return {}
        from pipelines.site.tag_table import read_tag_table

        listed: dict[int, str] = {}
        for tag, asset, signal, line in read_tag_table(path, SIGNALS):
            if not plant.holds(asset):
                raise InputError(f"{path}, line {line}: [plant] has no {asset}.")
            if signal not in self.templates:
                continue
            for rack in [asset.rack] if asset.rack else plant.racks_of(asset.group):
                other = listed.setdefault(self.channel(asset._replace(rack=rack), signal), tag)
                if other != tag:
                    raise InputError(f"{path}, line {line}: {other} is {signal} of {asset} too.")
        return listed

    def _share(self, first: int, channel: int) -> None:
        signal = self.signal(channel)
        if signal == self.signal(first) and signal in _SHARED:
            self.copies[first].append(channel)
            return
        fields = "{group}, {rack}, {module} and {cell}" if signal == CELLS else "{group} and {rack}"
        cause = f"historian.tags.{self.signal(first)} gives it too"
        if signal == self.signal(first):
            cause = f"it stands for two assets. The template must keep {fields} apart"
        if first in self._listed or channel in self._listed:
            cause = f"{self.site.historian.tags.table} makes it stand for two things"
        raise InputError(
            f"{self.site.file}: historian.tags.{signal} gives the tag {self.name(channel)}, but "
            f"{cause}."
        )
