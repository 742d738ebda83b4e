from datetime import date

import polars as pl
import pytest

from pipelines.scope import Partition, Scope
from pipelines.storage.store import Store

DAYS = [date(2024, 1, 30), date(2024, 1, 31), date(2024, 2, 1)]


def write(store, day, group, value, **more):
    table = pl.DataFrame({"date": [day] * group, "value": value, **more})
    store.write(Partition(day, group).table("curves"), table, f"{day} {group} {value}")


@pytest.fixture
def store(tmp_path):
    store = Store(str(tmp_path / "store"), tmp_path / "cache")
    for day in DAYS:
        write(store, day, 1, 1.0), write(store, day, 2, 2.0)
    store.read_dataset("curves"), store.stamps("curves")
    return store


def check(store, *how):
    plain = Store(store.url)
    assert store.read_dataset("curves", *how).equals(plain.read_dataset("curves", *how))
    assert store.stamps("curves", *how[:1]) == plain.stamps("curves", *how[:1])


def test_only_a_changed_day_is_read_again(store, monkeypatch):
    write(store, DAYS[0], 2, 5.0, newer="column")
    opened, real = [], Store.opened_bare
    monkeypatch.setattr(Store, "opened_bare", lambda s, name: opened.append(name) or real(s, name))
    store.read_dataset("curves", Scope(end=DAYS[0])), store.read_dataset("curves")
    assert opened == ["curves/2024-01-30/G01", "curves/2024-01-30/G02"]
    check(store)


def test_copies_give_what_the_tables_hold_in_any_scope(store):
    for scope in (Scope(DAYS[1]), Scope(groups=(2,)), Scope(end=DAYS[0]), Scope()):
        check(store, scope), check(store, scope, ["value"])
    for group in (1, 2):
        store.remove(Partition(DAYS[0], group).table("curves"))
        check(store)


@pytest.mark.parametrize(
    "harm", [lambda b: b"", lambda b: b[:-40], lambda b: b.replace(b"?", b"@")]
)
def test_a_damaged_copy_is_made_again(store, harm):
    copies = list(store.cache.rglob("*.copy"))
    assert len(copies) == 4
    for path in copies:
        path.write_bytes(harm(path.read_bytes()))
    check(store)
