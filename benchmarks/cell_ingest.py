"""The time and memory of taking in cell voltages, on a small simulated plant and a large one.

python -m benchmarks.cell_ingest
"""

import tempfile
from pathlib import Path

from pipelines.benchmarks.ingest import Figures, ingest_apart
from pipelines.sandbox import PlantSpec, write_site
from pipelines.sandbox.pi_server import serve_pi
from pipelines.scope import Scope
from pipelines.site import load_site


def from_files(spec: PlantSpec, folder: Path) -> Figures:
    return ingest_apart(load_site(write_site(spec, folder)), folder, Scope(), None)


def from_pi(spec: PlantSpec, folder: Path) -> Figures:
    site = load_site(write_site(spec, folder, historian=False))
    with serve_pi(spec) as server:
        scope = Scope(spec.start, spec.start)
        return ingest_apart(server.connected(site), folder, scope, server.credentials)


def main() -> None:
    print("source racks days seconds million_values_per_s peak_mb")
    runs = (from_files, 1, 4, 1), (from_files, 12, 19, 2), (from_pi, 1, 4, 1), (from_pi, 2, 19, 1)
    for source, groups, racks, days in runs:
        spec = PlantSpec(groups, racks, days=tuple(range(days)), cell_tags=True)
        with tempfile.TemporaryDirectory() as folder:
            figures = source(spec, Path(folder))
        values = len(spec.racks) * spec.cells_per_rack * days * 86_400 / spec.period_s
        rate = round(values / figures["seconds"] / 1e6, 2)
        size = len(spec.racks), days
        print(source.__name__, *size, figures["seconds"], rate, figures["peak_mb"], flush=True)


if __name__ == "__main__":
    main()
