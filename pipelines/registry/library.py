"""Loading MLflow, and keeping it quiet."""

import importlib
import logging
from functools import cache

from pipelines.compute.libraries import loading

TRACKING_STORE = "mlflow.store.tracking.sqlalchemy_store"
MODEL_STORE = "mlflow.store.model_registry.sqlalchemy_store"


@cache
def load_mlflow(store: str = TRACKING_STORE) -> None:
    with loading("MLflow", 2):
        importlib.import_module(store)
    for name in ("mlflow", "alembic", "urllib3"):
        logging.getLogger(name).setLevel(logging.ERROR)


def load_model_store() -> None:
    """With what the first question would set up. It opens no registry, and so needs no lock."""
    load_mlflow(MODEL_STORE)
    importlib.import_module("sqlalchemy.orm").configure_mappers()
