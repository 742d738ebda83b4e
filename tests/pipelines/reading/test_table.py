from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from pipelines.errors import InputError
from pipelines.reading import grid, read_table
from pipelines.reading.numbers import parse_numbers
from pipelines.reading.spelling import Spelling
from pipelines.reading.times import parse_times

PLAIN = "date,energy_kwh,note\n2024-01-31,1272.5,Zoë\n2024-02-01,-3,\n"


def table(tmp_path, content, required=("date", "energy_kwh")):
    path = tmp_path / "t.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, required)


def holds_the_example(found):
    assert found.dates("date") == [date(2024, 1, 31), date(2024, 2, 1)]
    assert found.numbers("energy_kwh", unit="kWh").tolist() == [1272.5, -3]
    assert found.texts("note") == ["Zoë", ""]


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",-3", ",(3)"),
        PLAIN.replace(",-3", ",3.0-"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " | "),
        "sep=;\n" + PLAIN.replace(",", ";") + ";;\n",
        "Tests, 2024\n\nDate ,Energy (kWh),NOTE,\n,kWh,,\n" + PLAIN.partition("\n")[2] + "Total,9",
        "note;energy_kwh;date\nZoë;1.272,5;31.01.2024\n\n;\u22123;1.2.24",
        'date, energy_kwh, note\n1/31/2024, "1,272.5 kWh", Zoë\n2/1/2024, -3e0',
        "date;energy_kwh;note\n31 janv. 2024;1\u00a0272,5;Zoë\nFeb 1st, 2024;-\uff13;",
        "date,energy_kwh,note\n45322,1272.5,Zoë\n20240201,-3,",
    ],
)
def test_other_spellings_give_the_same_table(tmp_path, content):
    holds_the_example(table(tmp_path, content))


def test_excel_and_parquet_give_the_same_table(tmp_path):
    frame = pl.read_csv(PLAIN.encode(), try_parse_dates=True)
    frame.write_parquet(tmp_path / "t.parquet")
    with xlsxwriter.Workbook(tmp_path / "t.xlsx", {"date_1904": True}) as book:
        book.add_worksheet("Read me").write(0, 0, "date")
        frame.write_excel(book, "Tests", position="C4")
    for name in ("t.parquet", "t.xlsx"):
        holds_the_example(read_table(tmp_path / name, ["date", "energy_kwh"]))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("\n\n2024-01-31,about 5", "line 4, column energy_kwh: 'about 5' is not a number"),
        ("2024-01-31,inf", "'inf' is not a number"),
        ("2024-01-31,", "an empty cell is not a number"),
        ('2024-01-31,"1,170"', "could be 1170 or 1.170"),
        ("2024-01-31,272,5", "line 2: more fields"),
        ("01/02/2024,5", "day or the month first"),
        ("2024-02-30,5", "line 2, column date: '2024-02-30' is not a date"),
        ("soon,\n2024-01-31,5", "line 2, column date: 'soon' is not a date"),
        ('2024-01-31,5\n2024-01-31,"5\n2024-01-31,6', "line 3: a quotation mark"),
    ],
)
def test_a_bad_cell_is_named(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        found = table(tmp_path, "date,energy_kwh\n" + rows)
        found.dates("date")
        found.numbers("energy_kwh")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"date,kw\n2024-01-31,5", "line 1: there is no column energy_kwh. Columns: date, kw"),
        (bytes(range(256)), "binary"),
        (b"PK\x03\x04broken", "not a readable Excel"),
        (b"PAR1broken", "not a readable Parquet"),
    ],
)
def test_a_bad_file_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"t\.csv.*{message}"):
        table(tmp_path, content)


def test_an_unnamed_code_page_stops_only_the_reading_of_its_words(tmp_path):
    found = table(tmp_path, PLAIN.replace("Zoë", "\u7535\u6c60\u67b6").encode("gbk"))
    assert found.numbers("energy_kwh").tolist() == [1272.5, -3]
    with pytest.raises(InputError, match=r"line 2, column note.*Save it as UTF-8"):
        found.texts("note")


def test_blank_dates_are_accepted_only_on_request(tmp_path):
    found = table(tmp_path, "date,energy_kwh\n00.00.0000,1\n00000000,1\nn/a,1\n20240131,1")
    assert found.dates("date", blanks=True) == [None, None, None, date(2024, 1, 31)]
    with pytest.raises(InputError, match="line 2"):
        found.dates("date")


def test_line_numbers_hold_across_batches_and_quoted_line_breaks(tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "_HEAD_CHARS", 300)
    monkeypatch.setattr(grid, "_BATCH_CHARS", 300)
    rows = [f'{n},"two\nlines"' if n % 97 == 0 else f"{n}, x" for n in range(1000)]
    found = table(tmp_path, "\n".join(["n,note", *rows]), ["n"])
    assert found.integers("n").tolist() == list(range(1000))
    assert found.lines[-1] == 1012
    assert set(found.texts("note")) == {"x", "two\nlines"}


def test_the_repeated_hour_is_resolved_by_row_order(tmp_path):
    clock = ["00:30", "01:00", "01:30", "01:00", "01:30", "02:00"]
    found = table(tmp_path, "\n".join(["t", *(f"2022-10-30 {c}" for c in clock)]), ["t"])
    assert set(np.diff(found.times_s("t", zone="Europe/London"))) == {1800}


@given(
    st.lists(st.integers(-(10**11), 10**11)),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.booleans(),
)
def test_numbers_survive_any_grouping(hundredths, marks, grouped):
    spelt = [format(n / 100, ",.2f" if grouped else ".2f") for n in hundredths]
    cells = pl.Series(
        [text.translate(str.maketrans(",.", marks)) for text in spelt], dtype=pl.String
    )
    assert parse_numbers(cells, Spelling()).tolist() == [n / 100 for n in hundredths]


@given(
    st.lists(st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)), min_size=1),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f", "%d-%b-%y %H:%M:%S,%f", "%m/%d/%Y %I:%M:%S.%f %p"]),
    st.sampled_from([0, 60, -300, 330]),
)
def test_times_survive_any_spelling(moments, spelling, minutes):
    zone = timezone(timedelta(minutes=minutes))
    cells = pl.Series(
        [m.replace(tzinfo=UTC).astimezone(zone).strftime(spelling + "%z") for m in moments]
    )
    times = parse_times(cells, Spelling("mdy"), "Europe/London")
    assert times.time_us.astype("M8[us]").tolist() == moments
    assert not times.local.any()


@given(st.text('date,;"\n\t 0123456789.-/:T', max_size=80))
def test_any_text_is_read_or_refused_in_words(tmp_path_factory, text):
    try:
        found = table(tmp_path_factory.getbasetemp(), "date,energy_kwh\n" + text)
        assert len(found.numbers("energy_kwh", blanks=True)) == len(
            found.dates("date", blanks=True)
        )
    except InputError as error:
        assert "t.csv" in str(error)
