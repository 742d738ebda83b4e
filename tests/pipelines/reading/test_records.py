from datetime import date

import pytest

from pipelines.assets import Asset
from pipelines.errors import InputError
from pipelines.reading.records import plausible_capacity_tests, read_capacity_tests, read_events
from tests.pipelines.historian.sites import make_site


def site_with(folder, tests=None, events=None):
    more = ""
    for key, text in (("capacity_tests", tests), ("events", events)):
        if text is not None:
            (folder / f"{key}.csv").write_text(text)
            more += f'\n[{key}]\npath = "{key}.csv"'
    return make_site(folder, more=more)[0]


def test_a_site_without_the_files_has_no_records(tmp_path):
    site = site_with(tmp_path)
    assert (read_capacity_tests(site), read_events(site)) == ([], [])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("date,group,energy_kwh\n2022-01-13,2,3.2", (2, None, 3.2, "kWh", 3)),
        ("date,group,rack,capacity_ah\n2022-01-13,G02,3.0,70", (2, 3, 70, "Ah", 1)),
        ("date,Rack ID,energy_kwh\n2022-01-13,g01-r02,1.1", (1, 2, 1.1, "kWh", 1)),
        ("date,energy_mwh\n2022-01-13,0.006", (None, None, 6, "kWh", 6)),
        ("date,group,energy_kwh,racks_offline\n2022-01-13,2,1,1 G02-R03", (2, None, 1, "kWh", 1)),
    ],
)
def test_tests_may_be_of_a_rack_a_group_or_the_plant(tmp_path, text, expected):
    site = site_with(tmp_path, text)
    (test,), warnings = plausible_capacity_tests(site)
    assert (test.group, test.rack, test.value, test.unit, len(test.racks(site))) == expected
    assert (test.line, warnings) == (2, [])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2022-01-13,3,3.2", "line 2, column group: '3' is not in the plant"),
        ("2022-01-13,,3.2", "line 2, column group: the cell is empty"),
        ("2022-01-13,1,0", "0 is not a capacity"),
        ("2022-01-13,1,3.2\n2022-01-13,1,3.3", "line 3.*line 2 gives another result"),
        ("01/02/2022,1,3.2", "capacity_tests.date_order"),
    ],
)
def test_a_wrong_row_is_named(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read_capacity_tests(site_with(tmp_path, "date,group,energy_kwh\n" + rows))


def test_a_missing_file_names_its_key(tmp_path):
    site = site_with(tmp_path, "")
    site.capacity_tests.path.unlink()
    with pytest.raises(InputError, match=r"no such file \(capacity_tests\.path"):
        read_capacity_tests(site)


@pytest.mark.parametrize(
    ("values", "events", "left_out"),
    [
        ([3.2, 3200, 3.0], None, [3]),
        ([3.2, 3.1, 3.7], None, [4]),
        ([3.2, 2.0, 3.0], None, [3]),
        ([2.0, 3.1, 3.0], None, [2]),
        ([3.2, 2.4, 2.0], None, []),
        ([3.2, 2.6, 3.1], "date,asset_id,event\n2023-06-01,G01-R02,rack_replaced", []),
    ],
)
def test_implausible_tests_are_left_out_with_a_warning(tmp_path, values, events, left_out):
    rows = [f"{2022 + n}-01-13,1,{value}" for n, value in enumerate(values)]
    site = site_with(tmp_path, "\n".join(["date,group,energy_kwh", *rows]), events)
    tests, warnings = plausible_capacity_tests(site)
    assert sorted({2, 3, 4} - {test.line for test in tests}) == left_out
    assert [int(w.split("line ")[1][0]) for w in warnings] == left_out


def test_events(tmp_path):
    text = "Date;Asset;Event;End;Note\n13.02.2022;G01-R02;Offline;15.02.2022;fuse\n"
    first, second = read_events(
        site_with(tmp_path, None, text + "1.2.22;G02-R01-M02;Module replaced")
    )
    assert (first.asset, first.event, first.end) == (Asset(2, 1, 2), "module_replaced", None)
    assert (second.asset_id, second.end, second.note) == ("G01-R02", date(2022, 2, 15), "fuse")
    with pytest.raises(InputError, match="line 3, column event: 'painted' is not one of"):
        read_events(site_with(tmp_path, None, text + "1.2.22;G02;painted"))
