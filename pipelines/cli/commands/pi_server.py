"""`bess pi-server`."""

import threading
from contextlib import suppress
from typing import Annotated

import typer

from pipelines.cli.app import SiteFile, app, console


@app.command("pi-server")
def pi_server(
    site_file: SiteFile,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = 0,
    voltage_mv: Annotated[float, typer.Option(min=0, help="CompDev of cell voltages.")] = 0.0,
    current_a: Annotated[float, typer.Option(min=0, help="CompDev of currents.")] = 0.0,
    fault_rate: Annotated[
        float, typer.Option(min=0, max=1, help="Share of requests that fail in some way.")
    ] = 0.0,
) -> None:
    """Serve a site's export files as a stand-in PI Web API on loopback, until Ctrl-C.

    It asks for BESS_PI_USERNAME and BESS_PI_PASSWORD if both are set, and else for nothing.
    """
    import os

    from pipelines.historian.pi import Credentials
    from pipelines.sandbox.pi_server import Faults, serve_pi
    from pipelines.site import load_site

    site, volts = load_site(site_file), voltage_mv / 1000
    compression = {
        "rack_current_a": current_a,
        "rack_mean_cell_voltage_v": volts,
        "rack_voltage_v": volts * site.plant.cells_per_rack,
        "cell_voltage_v": volts,
    }
    each = fault_rate / 5
    faults = Faults(throttled=each, unavailable=each, dropped=each, cut=each, late_failure=each)
    login = Credentials(os.environ.get("BESS_PI_USERNAME"), os.environ.get("BESS_PI_PASSWORD"))
    auth = "basic" if login.username and login.password else "none"
    with serve_pi(
        site, compression=compression, faults=faults, auth=auth, credentials=login, port=port
    ) as server:
        console.print(f"Serving {site.name}. To read from it:\n\n[historian]\n{server.settings}")
        with suppress(KeyboardInterrupt):
            threading.Event().wait()
