"""The quick ways through clean files store what the tolerant readers store."""

import os
import re
import threading
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipelines.errors import InputError
from pipelines.historian.files import clean_csv, from_parquet, from_text, tag_runs
from pipelines.historian.files.turns import take_turns
from pipelines.reading import coded
from pipelines.sandbox import PlantSpec, write_site
from pipelines.site import load_site
from pipelines.stages.ingest import ingest
from pipelines.workdir import Workdir

SPEC = PlantSpec(1, 2, 1, 3, cell_tags=True)
RACK_TAGS = [f"BESS.SBMS01.R0{rack}.{name}" for rack in (1, 2) for name in ("I", "VCELL_AVG", "T")]
CELL_TAGS = [f"BESS.SBMS01.R0{rack}.M01.C0{cell}.V" for rack in (1, 2) for cell in (1, 2, 3)]
# Over midnight, and through the hour that London's clocks repeat.
START = datetime(2023, 10, 28, 22, tzinfo=UTC)


def wide(seed=0, tags=RACK_TAGS + CELL_TAGS):
    random = np.random.default_rng(seed)
    times = [START + timedelta(minutes=n) for n in range(300)]
    values = {tag: random.normal(3.7, 0.1, 300).round(3) for tag in tags}
    return pl.DataFrame({"timestamp": times, **values})


def long():
    return (
        wide().unpivot(index="timestamp", variable_name="tag").select("tag", "timestamp", "value")
    )


def text(table, **how):
    return table.write_csv(**{"datetime_format": "%FT%TZ", **how})


def with_line(line):
    lines = text(long()).splitlines()
    return "\n".join([*lines[:2000], line, *lines[2000:]])


def stored(folder, files, zone="UTC"):
    """Every stored byte of samples, and the warnings; or the message."""
    site_file = write_site(SPEC, folder, historian=False)
    site_file.write_text(site_file.read_text().replace('"UTC"', f'"{zone}"'))
    (folder / "historian").mkdir()
    for age, (name, content) in enumerate(files.items()):
        path = folder / "historian" / name
        if isinstance(content, str):
            path.write_bytes(content.encode())
        elif isinstance(content, pa.Table):
            pq.write_table(content, path, row_group_size=1000)
        else:
            content.write_parquet(path)
        os.utime(path, (1e9 + age, 1e9 + age))
    site = load_site(site_file)
    try:
        said = ingest(site, Workdir.open(site, folder / "work")).warnings
    except InputError as error:
        said = (f"refused: {error}",)
    store = folder / "work" / "store"
    tables = {str(p.relative_to(store)): p.read_bytes() for p in store.rglob("*.parquet")}
    # The share of repeated rows is taken from a sample of each batch.
    return tables, [re.sub(r"\d+%", "", line.replace(str(folder), "")) for line in said]


def london():
    return long().with_columns(pl.col("timestamp").dt.convert_time_zone("Europe/London"))


LINE = f"{CELL_TAGS[0]},2023-10-28T22:00:30Z,"
CSV_FILES = {
    "by tag": lambda: text(long()),
    "by time": lambda: text(long().sort("timestamp")),
    "shuffled": lambda: text(long().sample(fraction=1, shuffle=True, seed=1)),
    "sparse": lambda: text(long().sample(fraction=0.2, seed=1)),
    "repeated": lambda: text(pl.concat([long(), long().with_columns(value=3.1)]).sort("timestamp")),
    "windows": lambda: text(long(), line_terminator="\r\n") + "\r\n",
    "quoted": lambda: text(long(), quote_style="always"),
    "decimal comma": lambda: text(long(), separator=";", decimal_comma=True),
    "no header": lambda: text(long(), include_header=False),
    "wall clock": lambda: text(london(), datetime_format="%d/%m/%Y %T"),
    "newest first": lambda: text(london().reverse(), datetime_format="%F %T"),
    "quality": lambda: text(long().with_columns(quality=pl.Series(["Good", "Bad"] * 1800))),
    "unit": lambda: text(long()).replace("C01.V,", "C01.V [mV],"),
    "stranger": lambda: with_line("OTHER,never,1.5"),
    "state": lambda: with_line(LINE + "I/O Timeout"),
    "empty value": lambda: with_line(LINE),
    "empty line": lambda: with_line(""),
    "remark": lambda: with_line("# a,b,c"),
    "other script": lambda: with_line(LINE + "\uff13.7"),
    "quoted comma": lambda: with_line(LINE + '"3,7"'),
    "extra field": lambda: with_line(LINE + "3,7"),
    "bad time": lambda: with_line(f"{CELL_TAGS[0]},2023-10-28T29:00:30Z,3.7"),
}


@pytest.mark.parametrize("kind", CSV_FILES)
def test_csv_gives_the_same_either_way(kind, tmp_path, monkeypatch):
    files, taken, real = {"a.csv": CSV_FILES[kind]()}, [], clean_csv.add_if_clean
    tolerant = stored(tmp_path / "tolerant", files, "Europe/London")
    monkeypatch.setattr(from_text, "CODED_FROM_BYTES", 0)
    monkeypatch.setattr(coded, "BATCH_BYTES", 40_000)
    monkeypatch.setattr(coded, "_FIRST_SLOTS", 16)
    monkeypatch.setattr(clean_csv, "add_if_clean", lambda *a: taken.append(real(*a)) or taken[-1])
    assert stored(tmp_path / "quick", files, "Europe/London") == tolerant
    assert bool(tolerant[0]) != (kind in ("extra field", "bad time"))
    assert any(taken) != (kind in ("quality", "wall clock", "newest first"))


PARQUET_FILES = {
    "plain": lambda: wide(),
    "one rack": lambda: wide(tags=CELL_TAGS[2::-1]),
    "nulls": lambda: wide().with_columns(
        pl.when(pl.col(pl.Float64) > 3.6).then(pl.col(pl.Float64))
    ),
    "infinite": lambda: wide().with_columns(pl.col(CELL_TAGS[0]) / 0),
    "narrow": lambda: wide().cast({CELL_TAGS[0]: pl.Float32, CELL_TAGS[1]: pl.Int16}),
    "time last": lambda: wide().select(*CELL_TAGS, "timestamp", *RACK_TAGS),
    "no time": lambda: wide().with_columns(
        pl.when(pl.int_range(300) != 7).then("timestamp").dt.cast_time_unit("ns")
    ),
    "backwards": lambda: wide().reverse(),
    "wall clock": lambda: wide().with_columns(
        pl.col("timestamp").dt.convert_time_zone("Europe/London").dt.replace_time_zone(None)
    ),
}


@pytest.mark.parametrize("writer", ["polars", "arrow"])
@pytest.mark.parametrize("kind", PARQUET_FILES)
def test_parquet_gives_the_same_either_way(kind, writer, tmp_path, monkeypatch):
    table = PARQUET_FILES[kind]()
    files = {"a.parquet": table.to_arrow() if writer == "arrow" else table}
    with monkeypatch.context() as patch:
        patch.setattr(from_parquet, "_read_wide", None)
        if writer == "arrow" and kind != "narrow":
            patch.setattr(from_parquet, "_read_numbers", None)
        quick = stored(tmp_path / "quick", files, "Europe/London")
    monkeypatch.setattr(from_parquet, "_WHOLE_VALUES", 0)
    assert quick[0]
    assert stored(tmp_path / "tolerant", files, "Europe/London") == quick


def test_the_same_bytes_of_times_are_read_by_each_files_own_zone(tmp_path):
    early = wide()[:100]
    on_the_wall = early.with_columns(pl.col("timestamp").dt.replace_time_zone(None))
    in_utc = early.with_columns(pl.col("timestamp") - timedelta(hours=1))
    found = [
        stored(tmp_path / str(n), {"a.parquet": table.to_arrow()}, "Europe/London")
        for n, table in enumerate([early, on_the_wall, in_utc])
    ]
    assert found[0] != found[1] == found[2]


def changed(table, column, row, value):
    return table.with_columns(table[column].scatter(row, value))


LONG_FILES = {
    "by tag": long,
    "by time": lambda: long().sort("timestamp"),
    "newest first": lambda: long().reverse(),
    "own times": lambda: long().sample(fraction=0.8, seed=1).sort("tag", "timestamp"),
    "repeated rows": lambda: long().with_columns(pl.col("timestamp").dt.truncate("2m")),
    "repeated tag": lambda: pl.concat([long()[:600], long()[:300].with_columns(value=3.1), long()]),
    "no value": lambda: changed(changed(long(), "value", [5, 2000], None), "value", 9, np.nan),
    "no tag": lambda: changed(long(), "tag", range(300, 600), None),
    "stranger": lambda: changed(long(), "tag", range(300, 600), "OTHER"),
    "unit": lambda: changed(long(), "tag", range(3300, 3600), f"{CELL_TAGS[-1]} [mV]"),
    "no time": lambda: changed(long(), "timestamp", 1500, None),
    "old time": lambda: changed(long(), "timestamp", [0, 300], datetime(1970, 1, 1, tzinfo=UTC)),
    "whole numbers": lambda: long().with_columns(pl.col("value").cast(pl.Int32)),
    "single precision": lambda: long().with_columns(pl.col("value").cast(pl.Float32)),
    "words": lambda: long().with_columns(pl.col("value").cast(pl.String)),
    "quality": lambda: long().with_columns(quality=pl.Series(["Good", "Bad"] * 1800)),
    "wall clock": lambda: london().with_columns(pl.col("timestamp").dt.replace_time_zone(None)),
    "skipped hour": lambda: changed(
        long().with_columns(pl.col("timestamp").dt.replace_time_zone(None) - timedelta(1)),
        "timestamp",
        3100,
        datetime(2023, 3, 26, 1, 30),
    ),
}


@pytest.mark.parametrize("writer", ["polars", "arrow"])
@pytest.mark.parametrize("kind", LONG_FILES)
def test_long_parquet_gives_the_same_either_way(kind, writer, tmp_path, monkeypatch):
    table, taken, real = LONG_FILES[kind](), [], tag_runs.add_if_in_runs
    files = {"a.parquet": table.to_arrow() if writer == "arrow" else table}
    monkeypatch.setattr(tag_runs, "_LEAST_ROWS", 100)
    monkeypatch.setattr(
        from_parquet, "add_if_in_runs", lambda *a: taken.append(real(*a)) or taken[-1]
    )
    quick = stored(tmp_path / "quick", files, "Europe/London")
    monkeypatch.setattr(from_parquet, "_WHOLE_VALUES", 0)
    assert stored(tmp_path / "tolerant", files, "Europe/London") == quick
    assert bool(quick[0]) != (kind == "skipped hour")
    never = ["by time", "repeated tag", "words", "quality", "wall clock"]
    never += ["unit", "no time", "skipped hour"] * (writer == "polars")
    assert any(taken) != (kind in never)


def test_the_newest_of_files_read_side_by_side_wins(tmp_path):
    files = {f"{9 - n}.parquet": wide(n) for n in range(9)}
    assert stored(tmp_path / "all", files)[0] == stored(tmp_path / "one", {"a.parquet": wide(8)})[0]


def test_items_that_claim_other_things_run_together_and_end_in_order():
    together, ended = threading.Barrier(3, timeout=30), []

    def work(item, turn):
        turn.claim({item})
        together.wait()
        turn.wait()
        ended.append(item)

    take_turns(work, range(3), 3)
    assert ended == [0, 1, 2]


def test_a_failure_stops_the_later_items():
    ended = []

    def work(item, turn):
        turn.wait()
        if item == 4:
            raise OSError("full")
        ended.append(item)

    with pytest.raises(OSError, match="full"):
        take_turns(work, range(20), 3)
    assert ended == [0, 1, 2, 3]
