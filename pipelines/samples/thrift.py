"""Spelling Parquet's headers and footers (parquet.thrift, in Thrift's compact protocol)."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

MAGIC = b"PAR1"
TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, TEXT, LIST, STRUCT = 1, 2, 3, 4, 5, 6, 7, 8, 9, 12
"""The types of fields."""

Field = tuple[int, int, bytes]
"""A field's number, its type and its encoded value."""


def unsigned(value: int) -> bytes:
    spelt = bytearray()
    while value > 0x7F:
        spelt.append(value & 0x7F | 0x80)
        value >>= 7
    spelt.append(value)
    return bytes(spelt)


@lru_cache(64)
def number(value: int) -> bytes:
    return unsigned((value << 1) ^ (value >> 63))


def text(words: str) -> bytes:
    return unsigned(len(content := words.encode())) + content


def listed(kind: int, items: Sequence[bytes]) -> bytes:
    count = len(items)
    start = bytes([count << 4 | kind]) if count < 15 else bytes([0xF0 | kind]) + unsigned(count)
    return start + b"".join(items)


def struct(*fields: Field, after: int = 0) -> bytes:
    """`after` is the number of the last field that is spelt already."""
    spelt = bytearray()
    for place, kind, value in fields:
        spelt.append((place - after) << 4 | kind)
        spelt += value
        after = place
    return bytes(spelt) + b"\0"


def closing(metadata: Mapping[str, str]) -> bytes:
    """The last fields of a footer, which follow its row groups."""
    pairs = [struct((1, TEXT, text(key)), (2, TEXT, text(said))) for key, said in metadata.items()]
    return struct((5, LIST, listed(STRUCT, pairs)), (6, TEXT, text("bess-health")), after=4)
