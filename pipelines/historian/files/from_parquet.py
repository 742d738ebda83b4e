"""Reading a Parquet export, a bounded number of values at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import dropwhile, groupby
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from models.series import Floats
from pipelines.errors import InputError
from pipelines.historian.files.dictionary_pages import read_dictionaries, read_labels
from pipelines.historian.files.from_text import add_long, sources_of, with_quality
from pipelines.historian.files.intake import Intake
from pipelines.historian.files.layouts import is_value_column, quality_columns, roles
from pipelines.historian.files.parquet_footer import Footer, read_footer
from pipelines.historian.files.router import Columns
from pipelines.historian.files.stated_units import Sources
from pipelines.historian.files.tag_runs import add_if_in_runs
from pipelines.reading.numbers import observe_numbers
from pipelines.reading.spelling import CellError, Spelling
from pipelines.reading.times import Times, observe_times
from pipelines.samples.channels import UNKNOWN, split_unit

# So many stay in the processor's cache from one step to the next.
_LONG_ROWS = 250_000
_WIDE_VALUES = 6_000_000
_WHOLE_VALUES = 12_000_000
_NUMBERS = (pl.Float64, pl.Float32, pl.Int64, pl.Int32, pl.Int16, pl.UInt16)
_last_stamps: dict[object, pl.Series] = {}


def read_parquet_export(path: Path, intake: Intake) -> None:
    try:
        with pa.OSFile(str(path)) as source:
            footer = read_footer(source)
            if footer and _add_if_clean(path, source, footer, intake):
                return
            file = pq.ParquetFile(source, buffer_size=1 << 16, pre_buffer=False)
            names = file.schema_arrow.names
            found = {role: names[n] for role, n in roles(names).items()}
            if {"tag", "time", "value"} <= found.keys():
                how = {"read_dictionary": [found["tag"]], "metadata": file.metadata}
                file = pq.ParquetFile(source, buffer_size=1 << 20, pre_buffer=False, **how)
                clean = partial(_add_group_if_clean, source, footer, file, found, intake)
                _read_long(path, file, found, intake, clean)
            else:
                _read_wide(path, file, found, intake)
    except (pa.ArrowException, OSError, pl.exceptions.PolarsError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{path}: not a readable Parquet export ({cause}).") from None


def _add_if_clean(path: Path, source: pa.NativeFile, footer: Footer, intake: Intake) -> bool:
    """Pass on, in one piece, a file of nothing but times and the numbers of the site's tags."""
    names = footer.names
    if not 0 < sum(footer.rows) * len(names) <= _WHOLE_VALUES or len(set(names)) < len(names):
        return False
    if len(footer.stamps) != 1 or any(name.endswith((")", "]")) for name in names):
        return False
    (at,), channels = footer.stamps, intake.router.channels
    time, names = names[at], names[:at] + names[at + 1 :]
    if channels.is_tag(time) or UNKNOWN in channels.find_all(names):
        return False
    found = intake.router.look_up(names)
    order = np.argsort(found, kind="stable")
    order = order[found[order] != UNKNOWN]
    if len(set(found[order].tolist())) < len(order):
        return False
    if not len(order):
        return bool(names)
    values: Columns | None = None
    if len(footer.rows) == 1:
        values = read_dictionaries(source, footer, order + (order >= at))
    if values is not None:
        stamps = _read_stamps(source, footer, at)
    elif spelt := _read_numbers(path, time, [names[n] for n in order.tolist()], len(names)):
        stamps, values = spelt
    else:
        return False
    try:
        intake.add_columns(found[order], intake.times(stamps, time), values)
    except CellError as error:
        raise InputError(f"{path}, row {error.row + 1}: {error}") from None
    return True


def _read_stamps(source: pa.NativeFile, footer: Footer, at: int) -> pl.Series:
    """Of a file with one row group. The racks' files of a day mostly hold the same bytes here."""
    pages = source.read_at(footer.ends[0, at] - footer.starts[0, at], footer.starts[0, at])
    key = footer.stamps[at], footer.codecs[0, at], footer.rows[0], pages
    if (stamps := _last_stamps.get(key)) is None:
        # The bare reader spares the Python work that each of hundreds of columns would cost.
        (bare := pq.ParquetReader()).open(source)
        _last_stamps.clear()
        stamps = _last_stamps[key] = pl.Series(bare.read_all([at], use_threads=False)[0])
    return stamps.clone()


def _read_numbers(
    path: Path, time: str, ours: list[str], tags: int
) -> tuple[pl.Series, list[Floats]] | None:
    """The times, and the values of those of the file's `tags` that are `ours`."""
    try:
        # Polars decodes floats in half of Arrow's time.
        scan = pl.scan_parquet(path, glob=False, parallel="none", hive_partitioning=False)
        scan = scan if len(ours) == tags else scan.select(pl.selectors.by_name(time, *ours))
        table = scan.collect(engine="in-memory")
        stamps, columns = table.drop_in_place(time), table.to_dict()
        if not all(kind in _NUMBERS for kind in set(table.dtypes)):
            return None
        return stamps, [np.asarray(columns[name].to_numpy(), np.float64) for name in ours]
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, KeyError):
        return None


def _read_long(
    path: Path,
    file: pq.ParquetFile,
    found: dict[str, str],
    intake: Intake,
    add_if_clean: Callable[[int], bool],
) -> None:
    intake.spelling.survey = partial(
        _survey, path, found["time"], [found["value"]], intake.spelling
    )
    groups = range(file.metadata.num_row_groups)
    rest = list(dropwhile(add_if_clean, groups))
    dictionary, sources = None, intake.look_up([])
    for done, batch in _batches(file, list(found.values()), _LONG_ROWS, rest[0]) if rest else ():
        tags = batch[found["tag"]]
        columns = {role: pl.Series(batch[name]) for role, name in found.items() if role != "tag"}
        if "unit" in found or split_unit(found["value"])[1]:
            sources, index = sources_of(pl.Series(tags), columns.get("unit"), found, intake)
        else:
            if not pa.types.is_dictionary(tags.type):
                tags = tags.cast(pa.string()).dictionary_encode()
            if dictionary is None or not tags.dictionary.equals(dictionary):
                dictionary = tags.dictionary
                sources = intake.look_up([*dictionary.cast(pa.string()).to_pylist(), None])
            codes = tags.indices.cast(pa.int32())
            index = (codes.fill_null(len(dictionary)) if codes.null_count else codes).to_numpy()
        try:
            add_long(sources, index, columns, found, intake)
        except CellError as error:
            raise InputError(f"{path}, row {done + error.row + 1}: {error}") from None


def _add_group_if_clean(
    source: pa.NativeFile,
    footer: Footer | None,
    file: pq.ParquetFile,
    found: dict[str, str],
    intake: Intake,
    group: int,
) -> bool:
    """Pass on a row group of nothing but runs of tags, their times and their numbers."""
    if not footer or len(found) > 3 or split_unit(found["value"])[1]:
        return False
    if footer.rows[group] * 3 > _WHOLE_VALUES:
        return False
    tag, value = (footer.names.index(found[role]) for role in ("tag", "value"))
    if not (labels := read_labels(source, footer, tag, group)):
        return False
    sources, coded = intake.look_up(labels[0]), read_dictionaries(source, footer, [value], group)
    columns = [found["time"]] + [found["value"]] * (coded is None)
    stamps, *plain = map(pl.Series, file.read_row_group(group, columns, use_threads=False))
    if sources.units or (plain and plain[0].dtype not in _NUMBERS):
        return False
    values = coded[0] if coded else np.asarray(plain[0].to_numpy(), np.float64)
    return add_if_in_runs(sources.channels, labels[1], stamps, found["time"], values, intake)


def _read_wide(path: Path, file: pq.ParquetFile, found: dict[str, str], intake: Intake) -> None:
    schema, router = file.schema_arrow, intake.router
    stamped = (field.name for field in schema if pa.types.is_timestamp(field.type))
    time = next(stamped, found.get("time", schema.names[0] if schema.names else None))
    names = [name for name in schema.names if name != time]
    ours = sorted(zip(router.look_up(names).tolist(), names, strict=True))
    is_tag = router.channels.is_tag
    ours = [(c, name) for c, name in ours if c != UNKNOWN and is_value_column(name, is_tag)]
    if time is None or not ours:
        return
    if router.channels.find(time) != UNKNOWN:
        raise InputError(f"{path}: there is no time column. Call it timestamp.")
    intake.spelling.survey = partial(_survey, path, time, [n for _, n in ours], intake.spelling)

    place = {name: n for n, name in enumerate(names)}
    flags = {
        names[n]: [(role, names[at]) for role, at in some]
        for n, some in quality_columns(names, [place[name] for _, name in ours], is_tag).items()
    }

    def lane(pair: tuple[int, str]) -> object:
        return pair[0] >= router.channels.first_cell and router.channels.rack(pair[0])

    # One rack's cells at a time, so that each of its days is written once.
    for _, pairs in groupby(ours, lane):
        columns = [name for _, name in pairs]
        sources = intake.look_up(columns)
        qualities = {name for column in columns for _, name in flags.get(column, ())}
        rows = max(_WIDE_VALUES // len(columns), 1000)
        for done, batch in _batches(file, [time, *columns, *qualities], rows):
            try:
                times = intake.times(pl.Series(batch[time]), time)
                values = []
                for n, name in enumerate(columns):
                    own = [(role, pl.Series(batch[flag])) for role, flag in flags.get(name, ())]
                    read = _values(batch[name], times, sources, n, intake)
                    values.append(with_quality(read, own, intake))
                intake.add_columns(sources.channels, times, values)
            except CellError as error:
                raise InputError(f"{path}, row {done + error.row + 1}: {error}") from None


def _values(column: pa.Array, times: Times, sources: Sources, n: int, intake: Intake) -> Floats:
    numeric = pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
    if numeric and n not in sources.units:
        return column.to_numpy(zero_copy_only=False).astype(np.float64, copy=False)
    return intake.values(
        pl.Series(column), times, sources.take(n), lambda: np.zeros(len(column), np.int64)
    )


def _batches(
    file: pq.ParquetFile, columns: list[str], rows: int, first_group: int = 0
) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Each with the number of rows before it in the file."""
    done = sum(file.metadata.row_group(n).num_rows for n in range(first_group))
    groups = range(first_group, file.metadata.num_row_groups)
    for batch in file.iter_batches(rows, groups, columns, use_threads=False):
        yield done, batch
        done += batch.num_rows


def _survey(path: Path, time: str, values: list[str], spelling: Spelling) -> None:
    with pq.ParquetFile(path) as file:
        for _, batch in _batches(file, [time, *values], max(_LONG_ROWS // len(values), 100)):
            for name, cells in pl.DataFrame(batch).select(pl.col(pl.String)).to_dict().items():
                (observe_times if name == time else observe_numbers)(cells, spelling)
