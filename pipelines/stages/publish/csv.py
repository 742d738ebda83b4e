"""CSV in which text stays text when a spreadsheet opens it."""

import io
import re

import polars as pl

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"


def as_text(text: str) -> str:
    """Text as `to_csv` writes it: behind an apostrophe, if it starts like a formula."""
    return re.sub(_FORMULA, r"'\1", text)


def to_csv(table: pl.DataFrame) -> bytes:
    content = io.BytesIO()
    table = table.with_columns(map(_as_text, table.select(pl.col(pl.String))))
    table.write_csv(content, datetime_format="%Y-%m-%dT%H:%M:%SZ")
    return content.getvalue()


def _as_text(column: pl.Series) -> pl.Series:
    # A long column repeats a few words, which seldom start like a formula.
    if column.unique().str.contains(_FORMULA).any():
        column = column.str.replace(_FORMULA, "'${1}")
    return column.set(empty, None) if (empty := column == "").any() else column
