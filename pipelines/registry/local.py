"""The default registry: a SQLite file and a folder of artifacts in the work directory."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from pipelines.compute.progress import waiting
from pipelines.errors import BessError
from pipelines.registry.library import load_mlflow
from pipelines.storage.atomic import write_atomically
from pipelines.storage.relocation import relocate_registry

if TYPE_CHECKING:
    from mlflow.store.model_registry.sqlalchemy_store import SqlAlchemyStore


def prepare_local_registry(folder: Path) -> str:
    """Create the registry if need be, follow the folder if it has moved, and return its URI."""
    database, location = folder / "mlflow.db", folder / "location.txt"
    try:
        if not database.exists():
            write_atomically(location, str(folder).encode())
            load_mlflow()
            with waiting("Creating the model registry", 3):
                _create(database)
        with closing(sqlite3.connect(database, timeout=60)) as connection:
            connection.execute("SELECT count(*) FROM registered_models")
        relocate_registry(folder)
    except sqlite3.Error as error:
        raise BessError(
            f"{database}: the model registry cannot be used ({error}). If the disk is not full, "
            f"restore {folder} from a backup, or move it away to start a new registry."
        ) from error
    return f"sqlite:///{database}"


def local_model_names(folder: Path) -> list[str]:
    """Empty if there is no registry that can be read."""
    address = f"{(folder / 'mlflow.db').as_uri()}?mode=ro"
    try:
        with closing(sqlite3.connect(address, uri=True)) as connection:
            return [name for (name,) in connection.execute("SELECT name FROM registered_models")]
    except sqlite3.Error:
        return []


@contextmanager
def one_transaction(store: "SqlAlchemyStore") -> Iterator[None]:
    """What MLflow writes in the block is kept whole or not at all, and waits for the disk once."""
    from mlflow.store.db.utils import _get_managed_session_maker
    from sqlalchemy.orm import sessionmaker

    usual = store.ManagedSessionMaker
    with store.engine.begin() as connection:
        sessions = sessionmaker(connection, join_transaction_mode="rollback_only")
        store.ManagedSessionMaker = _get_managed_session_maker(sessions, store.db_type)
        try:
            yield
        finally:
            store.ManagedSessionMaker = usual


def _create(database: Path) -> None:
    """MLflow builds its tables step by step, and could not finish a file left half built."""
    from mlflow.store.db.utils import _initialize_tables
    from sqlalchemy import StaticPool, create_engine

    engine = create_engine("sqlite://", poolclass=StaticPool)
    _initialize_tables(engine)
    with closing(engine.raw_connection()) as connection:
        write_atomically(database, connection.serialize())
    engine.dispose()
