"""Finding a local table's stamp among its last bytes, in a tenth of the time of parsing them."""

import os
import re

STAMP_KEY = "bess.stamp"
# As Thrift spells a key and its value: each has its field's type, its length, and its text.
_KEY_FIELD = b"\x18%c%b\x18" % (len(STAMP_KEY), STAMP_KEY.encode())
_VALUE = re.compile(rb"([\x00-\x7f])([ -~]*)\x00")
_END_BYTES = 2**14


def stamp_at_end(path: str) -> str | None:
    """None if it is not plainly there, whatever the cause."""
    try:
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123 (a Path would double the cost)
            file.seek(max(file.seek(0, os.SEEK_END) - _END_BYTES, 0))
            end = file.read(_END_BYTES)
    except OSError:
        return None
    footer_at = len(end) - 8 - int.from_bytes(end[-8:-4], "little")
    at = end.rfind(_KEY_FIELD, max(footer_at, 0))
    match = at >= 0 and end.endswith(b"PAR1") and _VALUE.match(end, at + len(_KEY_FIELD))
    return match[2].decode() if match and match[1][0] == len(match[2]) else None
