import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipelines.samples.packing import pack, unpack


def layout(count, letter="C"):
    return ("int64", ("time_s",)), ("int16", tuple(f"{letter}{n}" for n in range(count)))


def packed(seed, count, instants, bits):
    random = np.random.default_rng(seed)
    time_s = 1_700_000_000 + np.sort(random.choice(86_400, instants, replace=False))
    millivolts = random.integers(-(2**bits), 2**bits, (count, instants)).astype(np.int16)
    names = [f"C{n}" for n in range(count)]
    table = pl.DataFrame({"time_s": time_s, **dict(zip(names, millivolts, strict=True))})
    runs = [time_s[None], millivolts]
    return table, bytes(pack(layout(count), runs, {"key": "välue"}))


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.integers(0, 999),
    st.integers(1, 20),
    st.integers(1, 700) | st.sampled_from([1, 2, 65, 66, 257, 258, 86_400]),
    st.integers(0, 15),
)
def test_arrow_polars_and_unpack_read_what_was_packed(seed, count, instants, bits):
    table, content = packed(seed, count, instants, bits)
    file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
    for read in (pl.DataFrame(file.read()), pl.read_parquet(content)):
        assert read.equals(table)
        assert read.schema == table.schema
    assert file.metadata.metadata == {b"key": "välue".encode()}
    assert np.array_equal(np.vstack(unpack(layout(count), memoryview(content))), table.to_numpy().T)


def test_a_changed_bit_is_noticed():
    content = bytearray(packed(0, 1, 5000, 12)[1])
    content[len(content) // 2] ^= 1
    with pytest.raises(OSError, match="CRC"):
        pq.read_table(pa.BufferReader(content), page_checksum_verification=True)


def test_a_damaged_file_is_never_unpacked_into_other_values():
    table, content = packed(1, 3, 300, 5)
    pages = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    for bit in range(8 * len(content)):
        changed = bytearray(content)
        changed[bit // 8] ^= 1 << bit % 8
        if runs := unpack(layout(3), memoryview(changed)):
            assert bit // 8 > pages
            assert np.array_equal(np.vstack(runs), table.to_numpy().T)
    assert not any(unpack(layout(3), memoryview(content[:end])) for end in range(len(content)))


def test_other_layouts_and_other_writers_are_left_to_arrow(tmp_path):
    table, content = packed(2, 3, 300, 5)
    for other in (layout(2), layout(4), layout(3, "D")):
        assert unpack(other, memoryview(content)) is None
    how = {"use_dictionary": False, "column_encoding": "DELTA_BINARY_PACKED", "compression": "none"}
    pq.write_table(table.to_arrow(), tmp_path / "day", write_page_checksum=True, **how)
    assert unpack(layout(3), memoryview((tmp_path / "day").read_bytes())) is None


@pytest.mark.parametrize("bits", range(17))
def test_steps_of_every_width_and_either_sign(bits):
    random = np.random.default_rng(bits)
    size = random.integers(0, 2**bits, (3, 1100)) >> random.integers(0, 3, 1100 // 50).repeat(50)
    steps = np.array([size[0], -size[1], size[2] - 2**bits // 2])
    millivolts = steps.cumsum(axis=1).astype(np.int16)
    content = pack(layout(3), [np.arange(1100)[None], millivolts], {})
    assert np.array_equal(pl.read_parquet(bytes(content)).to_numpy().T[1:], millivolts)
    assert np.array_equal(unpack(layout(3), content)[1], millivolts)
