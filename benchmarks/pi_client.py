"""The PI client's own processor time per value, beside that of another checkout's client.

python -m benchmarks.pi_client OTHER_CHECKOUT

Each client is a process of its own and reads from the same stand-in, whose time is not counted.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from pipelines.sandbox import PlantSpec, site_toml
from pipelines.sandbox.pi_server import serve_pi

_ROUNDS = 2
_PLANTS = {
    "57 rack tags at 1 s": PlantSpec(1, 19, days=(0,), period_s=1),
    "2 racks with cell tags at 10 s": PlantSpec(1, 2, days=(0,), period_s=10, cell_tags=True),
}
_CLIENT = """
import sys, tempfile, time
import pandas  # Arrow imports it on first use, which is no cost per value.
from pathlib import Path
from pipelines.historian.pi.pull import pull
from pipelines.scope import Scope
from pipelines.site import load_site
from pipelines.workdir import Workdir

site = load_site(Path(sys.argv[1]))
with tempfile.TemporaryDirectory() as folder:
    store = Workdir.open(site, Path(folder)).store
    began = time.process_time()
    tally = pull(site, store, Scope(site.plant.commissioned, site.plant.commissioned))
    print([tally.values, time.process_time() - began])
"""


def nanoseconds_per_value(checkout: Path, site_file: Path) -> float:
    command = [sys.executable, "-P", "-c", _CLIENT, str(site_file)]
    said = subprocess.check_output(command, env={**os.environ, "PYTHONPATH": str(checkout)})
    values, cpu_s = json.loads(said)
    return float(1e9 * cpu_s / values)


def main() -> None:
    checkouts = Path(__file__).parents[1], Path(sys.argv[1]).resolve()
    for title, spec in _PLANTS.items():
        with TemporaryDirectory() as folder, serve_pi(spec, auth="none") as server:
            site_file = Path(folder) / "site.toml"
            site_file.write_text(site_toml(spec, server.settings))
            rounds = [
                [nanoseconds_per_value(c, site_file) for c in checkouts] for _ in range(_ROUNDS)
            ]
        ours, theirs = map(min, zip(*rounds, strict=True))
        print(
            f"{title}: {ours:.0f} ns against {theirs:.0f} ns, ratio {ours / theirs:.2f}", flush=True
        )


if __name__ == "__main__":
    main()
