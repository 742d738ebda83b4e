"""The text files of Gamry and of EC-Lab, whose table lies below a preamble of any length."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from models.series import Floats
from pipelines.errors import InputError
from pipelines.reading import read_text
from pipelines.reading.text import open_text


@dataclass(frozen=True)
class InstrumentTable:
    """Numeric columns, read as from a `Table`."""

    path: Path
    names: list[str]
    rows: list[tuple[int, list[str]]]

    def numbers(self, name: str, *, blanks: bool = False) -> Floats:
        place, values = self.names.index(name), []
        for line, cells in self.rows:
            text = cells[place].strip() if place < len(cells) else ""
            try:
                # Tabs separate the fields, so a comma can only be the decimal mark.
                values.append(float(text.replace(",", ".") or ("nan" if blanks else "")))
            except ValueError:
                cause = f"{text[:60]!r} is not a number"
                raise InputError(f"{self.path}, line {line}, column {name}: {cause}.") from None
        return np.array(values)


def read_instrument_file(path: Path) -> InstrumentTable | None:
    """The impedance table of an instrument's own file; None for any other kind of file."""
    if path.suffix.lower() in (".parquet", ".xlsx", ".xlsm", ".xls", ".ods"):
        return None
    if path.suffix.lower() == ".mpr":
        raise InputError(f"{path}: this is EC-Lab's binary format. Export it as text (.mpt).")
    with open_text(path) as file:
        start = file.read(100).lstrip()
    if start.startswith("EC-Lab ASCII"):
        lines = read_text(path).split("\n")
        header = _find(path, lines, r"(?:.*\t)?\s*freq/Hz\s*(?:\t|$)", "column freq/Hz")
        return _table(path, lines, header, [n for n in range(header + 1, len(lines)) if lines[n]])
    if start.startswith("EXPLAIN") or path.suffix.lower() == ".dta":
        lines = read_text(path).split("\n")
        header = _find(path, lines, r"ZCURVE\s+TABLE", "table ZCURVE") + 1
        # A line of units follows the names, and every line of a table starts with a tab.
        first = header + 2
        end = next((n for n in range(first, len(lines)) if not lines[n].startswith("\t")), None)
        return _table(path, lines, header, range(first, end or len(lines)))
    return None


def _find(path: Path, lines: list[str], pattern: str, what: str) -> int:
    for number, line in enumerate(lines[:-1]):
        if re.match(pattern, line):
            return number
    raise InputError(f"{path}: there is no {what}, so this file holds no impedance spectrum.")


def _table(path: Path, lines: list[str], header: int, rows: Sequence[int]) -> InstrumentTable:
    names = [name.strip() for name in lines[header].split("\t")]
    return InstrumentTable(path, names, [(n + 1, lines[n].split("\t")) for n in rows])
