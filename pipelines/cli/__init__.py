"""The `bess` command. Command modules import heavy libraries only inside their functions."""

import importlib
import pkgutil
import sys
from collections.abc import Sequence

from pipelines.cli import commands
from pipelines.cli.app import app
from pipelines.compute.libraries import tune_for_one_command
from pipelines.errors import BessError


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: 0 on success, 2 for the user's input, 1 otherwise."""
    if arguments is None:
        tune_for_one_command()
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}")
    try:
        app(args=arguments, prog_name="bess")
    except (BessError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_status if isinstance(error, BessError) else 1)
