"""The quick ways of making a small table, and of finding its stamp."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from pipelines.errors import BessError
from pipelines.storage.numpy_columns import arrow_table
from pipelines.storage.store import Store, digest


@pytest.mark.parametrize("nan_to_null", [False, True])
@pytest.mark.parametrize("rows", [1, 7, 8, 100])
def test_the_table_is_the_one_that_polars_makes(rows, nan_to_null):
    rng = np.random.default_rng(rows)
    numbers = np.where(rng.random((rows, 3)) < 0.3, np.nan, rng.normal(size=(rows, 3)))
    columns = {
        "day": rng.integers(0, 30_000, rows).astype("datetime64[D]"),
        "text": [str(text) for text in rng.choice(["", "G01", "\u00e4\u20ac"], rows)],
        "flag": rng.random(rows) < 0.5,
        "whole": rng.integers(-99, 99, rows, np.int16),
        "strided": numbers[:, 1],
        "rows": np.nan_to_num(numbers).astype(np.float32),
    }
    table = arrow_table(columns, nan_to_null=nan_to_null)
    table.validate(full=True)
    assert_frame_equal(pl.DataFrame(table), pl.DataFrame(columns, nan_to_null=nan_to_null))


@pytest.mark.parametrize("stamp", ["", digest(1), "a b" * 60, "\u00e4", "a\0b"])
@pytest.mark.parametrize("columns", [1, 500])
def test_a_stamp_is_found_whatever_the_table_holds(tmp_path, stamp, columns):
    store, lure = Store(str(tmp_path)), "\x18\x0abess.stamp\x18\x04lure\0"
    table = pl.DataFrame({f"c{n}": [lure] for n in range(columns)})
    store.write("a", table, stamp, compression="none")
    assert (store.stamp("a"), store.stamp("absent")) == (stamp, None)


def test_a_table_that_is_cut_short_has_no_stamp(tmp_path):
    store, path = Store(str(tmp_path)), tmp_path / "a.parquet"
    store.write("a", pl.DataFrame({"a": [1]}), digest(1))
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(BessError, match="is damaged"):
        store.stamp("a")
