"""Reading PI's answers in bulk, against the JSON decoder."""

import json
from datetime import datetime

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipelines.historian.pi.bulk import find_runs
from pipelines.historian.pi.values import Page, decode_answer, decode_page

NUMBERS = (
    st.floats(allow_nan=False, allow_infinity=False)
    | st.integers(-(2**62), 2**62)
    | st.builds(round, st.floats(-2000, 2000), st.integers(0, 13))
)
TIMES = st.datetimes(datetime(1970, 1, 1), datetime(2099, 12, 31))
ROWS = st.lists(st.tuples(TIMES, st.integers(0, 7), NUMBERS), min_size=1)
ODD = st.sampled_from(
    [{"Good": False}, {"Questionable": True}, {"Value": "3,5"}, {"Value": None}, {"Errors": ["x"]}]
)


def items_of(rows):
    return [
        {"Timestamp": f"{when:%FT%T}{f'.{when:%f}8'[: digits + bool(digits)]}Z"}
        | {"Value": number, "Good": True, "Questionable": False}
        for when, digits, number in rows
    ]


def compact(value):
    return json.dumps(value, separators=(",", ":")).encode()


def assert_reads_as(found, items):
    plain = decode_page(items)
    assert found.last == plain.last
    np.testing.assert_array_equal(found.events.time_us, plain.events.time_us)
    np.testing.assert_array_equal(found.events.values, plain.events.values)


@settings(deadline=None)
@given(ROWS, st.lists(ODD, max_size=1))
def test_decoding_in_bulk_agrees_with_decoding_one_by_one(rows, odd):
    items = items_of(rows)
    items[len(items) // 2] |= odd[0] if odd else {}
    runs = find_runs(memoryview(text := compact(items)))
    assert [run[:2] for run in runs] == ([] if odd else [(0, len(text))])
    for run in runs:
        assert_reads_as(run, items)


@settings(deadline=None, max_examples=400)
@given(ROWS, st.integers(0), st.sampled_from([b"", *(bytes([c]) for c in b'0139-+.eE:,"]}Z ')]))
def test_a_damaged_list_is_passed_over_or_read_as_the_decoder_reads_it(rows, place, byte):
    text = compact(items_of(rows[:3]))
    at = place % len(text)
    assert not find_runs(memoryview(text[:at]))
    text = text[:at] + byte + text[at + 1 :]
    for run in find_runs(memoryview(text)):
        assert_reads_as(run, msgspec.json.decode(text[run.start : run.end]))


@pytest.mark.parametrize(
    ("old", "new"),
    [("02-28", "02-29"), ("02-28", "13-01"), ("10:00", "24:00"), ("3.5", "1e999"), ("3.5", "03")],
)
def test_what_is_no_time_or_no_number_is_left_to_the_decoder(old, new):
    text = compact(items_of([(datetime(2023, 2, 28, 10), 0, 3.5)]))
    assert find_runs(memoryview(text))
    assert not find_runs(memoryview(text.replace(old.encode(), new.encode())))


def test_each_stream_of_an_answer_gets_its_own_values():
    lists = [items_of([(datetime(2024, 2, 29, n), 0, n + 0.1)] * 100) for n in range(4)]
    lists[1][50]["Good"], lists[2] = False, []
    streams = [{"WebId": f'[{{"{n}', "Items": items} for n, items in enumerate(lists)]
    answer = decode_answer(memoryview(compact({"Items": [*streams, {"Errors": ["gone"]}]})))
    *found, failed = answer["Items"]
    assert failed["Errors"] == ["gone"]
    assert [isinstance(stream["Items"], Page) for stream in found] == [True, False, False, True]
    for stream, sent in zip(found, streams, strict=True):
        assert stream["WebId"] == sent["WebId"]
        assert_reads_as(decode_page(stream["Items"]), sent["Items"])
