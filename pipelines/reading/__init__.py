"""Reading the tables that people export and type: CSV, Excel and Parquet."""

from pipelines.reading.table import Table, read_table
from pipelines.reading.text import read_text

__all__ = ["Table", "read_table", "read_text"]
