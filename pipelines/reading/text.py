"""Opening a file as text, whatever its encoding."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from pipelines.errors import InputError

_PROBE_BYTES = 65_536
# Western words seldom have three accented letters in a row.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{3}")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# A file may be plain ASCII for longer than the probe, and then hold one degree sign.
codecs.register_error("bess-western", _as_western)


def first_bytes(path: Path) -> bytes:
    """The start of a file, or a message if it cannot be read."""
    try:
        with path.open("rb") as file:
            return file.read(_PROBE_BYTES)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open a text file; every kind of line end reads as a line feed."""
    encoding = _encoding(path, first_bytes(path))
    errors = "bess-western" if encoding.startswith("utf-8") else "replace"
    with io.TextIOWrapper(path.open("rb"), encoding, errors) as file:
        yield file


def read_text(path: Path, max_bytes: int = 100_000_000) -> str:
    with open_text(path) as file:
        if path.stat().st_size > max_bytes:
            raise InputError(f"{path}: larger than the limit of {max_bytes:,} bytes.")
        return file.read()


def encoding_is_guessed(path: Path) -> bool:
    """Whether the file is in a code page of some other script, which nothing in it names."""
    start = first_bytes(path)
    return not _encoding(path, start).startswith("utf") and bool(_OTHER_SCRIPT.search(start))


def _encoding(path: Path, start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if b"\0" in start:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
            return "utf-16-be" if even > odd else "utf-16-le"
        raise InputError(f"{path}: not a CSV, Excel or Parquet file; it holds binary data.")
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(start)
    strays = text.count("\ufffd")
    # One stray byte does not make the rest of a UTF-8 file something else.
    mostly = not strays or len(text) - len(text.encode("ascii", "ignore")) > 4 * strays
    return "utf-8" if mostly else _code_page(start)


def _code_page(start: bytes) -> str:
    """Numbers, dates and identifiers read alike in all of these; only notes can differ."""
    if not _OTHER_SCRIPT.search(start):
        return "cp1252"
    from charset_normalizer import from_bytes

    pages = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949", "cp950"]
    best = from_bytes(start[: start.rfind(b"\n") + 1] or start, cp_isolation=pages).best()
    return best.encoding if best else "cp1252"
