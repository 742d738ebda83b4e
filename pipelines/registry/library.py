"""Loading MLflow, and keeping it quiet."""

import importlib
import logging
from functools import cache

from pipelines.compute.libraries import loading


@cache
def load_mlflow() -> None:
    with loading("MLflow", 2):
        importlib.import_module("mlflow.store.tracking.sqlalchemy_store")
    for name in ("mlflow", "alembic", "urllib3"):
        logging.getLogger(name).setLevel(logging.ERROR)
