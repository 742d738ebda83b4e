"""zlib's CRC-32, for compiled code.

Its polynomial divides x^300 + x^155 + x^117 + x^89 + 1 (Russell, 2024, "Chorba: a novel CRC32
implementation"), and so the eighth power of that. A byte can therefore be cancelled by adding it to
four later ones, which vector instructions do quickly. Only the last bytes then need a table.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numpy.typing import NDArray

from pipelines.samples.instructions import WORD, instruction, load, store
from pipelines.samples.varints import Bytes, index

_POLYNOMIAL = 0xEDB88320
_REACH, _TERMS = 300, (0, 89, 117, 155)
_AT_ONCE = 64
SCRATCH = 4 * _REACH
"""The bytes by which the scratch must be longer than the content."""


def _tables() -> NDArray[np.uint32]:
    """What each byte adds, with 0 to 7 bytes after it."""
    crc, tables = np.arange(256, dtype=np.uint32), []
    for _ in range(8):
        for _ in range(8):
            crc = (crc >> 1) ^ ((crc & 1) * np.uint32(_POLYNOMIAL))
        tables.append(crc)
    return np.array(tables)


_TABLES = _tables()


@instruction(types.void)
def _cancel(builder: Any, content: Any, at: Any, cancelled: Any, n: Any, to: Any) -> None:
    """`cancelled[to:]` takes the content from `at`, with what earlier bytes have added to it."""
    kind = ir.VectorType(ir.IntType(8), _AT_ONCE)
    found = load(builder, content, at, kind)
    for term in _TERMS:
        found = builder.xor(found, load(builder, cancelled, builder.add(n, WORD(term)), kind))
    store(builder, cancelled, to, found)


@njit(cache=True, nogil=True)
def crc32(content: Bytes, at: int, end: int, scratch: Bytes) -> int:
    """Of those bytes, as a signed number."""
    size = end - at
    body, crc = max(size - _REACH, 0) // _AT_ONCE * _AT_ONCE, index(0xFFFFFFFF)
    scratch[:_REACH] = 0
    if body:
        scratch[:4], crc = 0xFF, index(0)
    for n in range(0, body, _AT_ONCE):
        _cancel(content, at + n, scratch, n, n + _REACH)
    # The rest is not cancelled, and so adds nothing to what follows it.
    scratch[body + _REACH : body + 2 * _REACH] = 0
    first = body + 2 * _REACH
    for n in range(index(size - body)):
        scratch[index(first) + n] = content[index(at + body) + n]
    for n in range(0, size - body, _AT_ONCE):
        _cancel(scratch, first + n, scratch, body + n, first + n)
    byte, eights = index(0xFF), first + (size - body) // 8 * 8
    for n in range(first, eights, 8):
        before, crc = crc, index(0)
        for k in range(8):
            crc ^= _TABLES[7 - k, (before >> index(8 * k) ^ scratch[index(n + k)]) & byte]
    for n in range(eights, first + size - body):
        crc = _TABLES[0, (crc ^ scratch[index(n)]) & byte] ^ crc >> index(8)
    return int(np.int32(~crc))
