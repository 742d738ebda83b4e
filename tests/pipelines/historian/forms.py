"""A long table of events, written again as each tool exports it."""

import polars as pl
import xlsxwriter

PI_STYLE = "%d-%b-%y %H:%M:%S%.f"


def _wall(table, zone, spelling=None):
    wall = pl.col("timestamp").dt.convert_time_zone(zone).dt.replace_time_zone(None)
    return table.with_columns(wall.dt.to_string(spelling) if spelling else wall)


def _wide(table):
    return table.pivot("tag", index="timestamp").sort("timestamp")


def _pairs(table):
    """Rows of DataLink's Compressed Data, with each tag's name above its time column."""
    tags = table.partition_by("tag", as_dict=True)
    yield [cell for (tag,) in tags for cell in (f"\\\\PISRV01\\{tag}", None)]
    yield [cell for one in tags.values() for cell in ("Number of Values:", len(one))]
    columns = [one[name].to_list() for one in tags.values() for name in ("timestamp", "value")]
    for row in range(max(map(len, columns))):
        yield [column[row] if row < len(column) else None for column in columns]


def _text(path, rows, separator=",", encoding="utf-8", decimal="."):
    def spelt(cell):
        return (
            "" if cell is None else str(cell).replace(".", decimal if type(cell) is float else ".")
        )

    lines = (separator.join(map(spelt, row)) for row in rows)
    path.write_bytes("\r\n".join(lines).encode(encoding))


def _workbook(path, rows, formats=True):
    options = {"default_date_format": "dd-mmm-yy hh:mm:ss"} if formats else {}
    with xlsxwriter.Workbook(path, {"constant_memory": True, **options}) as book:
        book.add_worksheet("Notes").write(0, 0, "Exported with PI DataLink")
        sheet = book.add_worksheet("Data")
        sheet.write(0, 0, "Battery racks")
        for n, row in enumerate(rows, 2):
            sheet.write_row(n, 1, row)


def long_csv(table, stem, zone):
    table.sort("timestamp").write_csv(stem.with_suffix(".csv"))


def long_parquet_local(table, stem, zone):
    _wall(table, zone).write_parquet(stem.with_suffix(".parquet"))


def wide_parquet(table, stem, zone):
    _wide(table).write_parquet(stem.with_suffix(".parquet"))


def datalink_sampled_csv(table, stem, zone):
    wide = _wall(_wide(table), zone, "%d.%m.%Y %H:%M:%S%.f").reverse()
    rows = [["Größen in °C, V, A"], [], ["", *map(str.lower, wide.columns[1:])], *wide.rows()]
    _text(stem.with_suffix(".csv"), rows, ";", "cp1252", ",")


def datalink_sampled_xlsx(table, stem, zone):
    wide = _wall(_wide(table), zone)
    _workbook(stem.with_suffix(".xlsx"), [["Time", *wide.columns[1:]], *wide.rows()], formats=False)


def datalink_pairs_csv(table, stem, zone):
    _text(stem.with_suffix(".txt"), _pairs(_wall(table, zone, PI_STYLE)), "\t", "utf-16")


def datalink_pairs_xlsx(table, stem, zone):
    _workbook(stem.with_suffix(".xlsx"), _pairs(_wall(table, zone)))


def pi_vision(table, stem, zone):
    table = _wall(table, zone, "%m/%d/%Y %I:%M:%S%.f %p").reverse()
    named = table.with_columns(tag="\\\\PISRV01\\" + pl.col("tag"))
    named.columns = ["Data Source", "Time", "Value"]
    named.write_csv(stem.with_suffix(".csv"), include_bom=True, quote_style="always")


def pi_sql(table, stem, zone):
    table = _wall(table, zone, "%F %T%.f").rename({"timestamp": "time"})
    table.with_columns(_index=1, status=0, questionable=False, annotations=None).write_csv(
        stem.with_suffix(".csv")
    )


def piconfig(table, stem, zone):
    rows = [["* (Ls - PIARC) PIconfig> @ostr value, status, time"]]
    for (tag,), one in _wall(table, zone, PI_STYLE).partition_by("tag", as_dict=True).items():
        rows.append([f"*> {tag}", "1-Jan-18", "*"])
        rows += [[value, "GOOD", time] for _, time, value in one.rows()]
        rows.append(["* End Repeat..."])
    _text(stem.with_suffix(".txt"), rows)


FORMS = [
    long_csv,
    long_parquet_local,
    wide_parquet,
    datalink_sampled_csv,
    datalink_sampled_xlsx,
    datalink_pairs_csv,
    datalink_pairs_xlsx,
    pi_vision,
    pi_sql,
    piconfig,
]
