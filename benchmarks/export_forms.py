"""Rank a site from each export form and through compression, against its truth.csv.

python -m benchmarks.export_forms SITE_FOLDER SCRATCH [forms|compression]
"""

import sys
from pathlib import Path

import polars as pl

from pipelines.job import run_job
from pipelines.sandbox.pi_server import serve_pi
from pipelines.site import Site, load_site
from pipelines.workdir import Workdir
from tests.pipelines.historian.forms import FORMS

DEVIATIONS = [(0.0, 0.0), (0.002, 1.0), (0.005, 2.3), (0.01, 5.0), (0.02, 10.0)]


def ranked(site: Site, root: Path) -> Workdir:
    workdir = Workdir.open(site, root)
    run_job(site, workdir)
    return workdir


def compare_forms(site: Site, scratch: Path) -> None:
    def ranking(workdir: Workdir) -> pl.DataFrame:
        return workdir.store.read("results/racks", ["rank", "rack_id", "soh_pct"])

    original = ranking(ranked(site, scratch / "original"))
    for form in FORMS:
        files = scratch / form.__name__ / "historian"
        files.mkdir(parents=True)
        for path in sorted(Path(site.historian.path or "").glob("*.parquet")):
            form(pl.read_parquet(path), files / path.stem, site.timezone)
        order = "mdy" if form.__name__ == "pi_vision" else None
        historian = site.historian.model_copy(update={"path": files, "date_order": order})
        workdir = ranked(site.model_copy(update={"historian": historian}), files.parent / "work")
        print(form.__name__, "same" if ranking(workdir).equals(original) else "DIFFERS", flush=True)


def compare_compression(site: Site, scratch: Path) -> None:
    truth = pl.read_csv(site.file.parent / "truth.csv", try_parse_dates=True)
    truth = truth.filter(pl.col("date") == pl.col("date").max())
    for volts, amperes in DEVIATIONS:
        compression = {"rack_mean_cell_voltage_v": volts, "rack_current_a": amperes}
        with serve_pi(site, compression=compression, auth="none") as server:
            workdir = ranked(server.connected(site), scratch / f"compressed-{volts}")
        both = truth.join(workdir.store.read("results/rack_history"), on=["date", "rack_id"])
        error = (both["soh_pct"] - both["soh_pct_right"]).abs().to_numpy().mean()
        print(
            f"{volts * 1000:g} mV, {amperes:g} A: {error:.2f} points, {len(both)} racks", flush=True
        )


if __name__ == "__main__":
    compare = compare_forms if sys.argv[3:] == ["forms"] else compare_compression
    compare(load_site(sys.argv[1]), Path(sys.argv[2]))
