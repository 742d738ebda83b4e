"""The default registry: a SQLite file and a folder of artifacts in the work directory."""

import sqlite3
from contextlib import closing
from pathlib import Path

from pipelines.atomic import write_atomically
from pipelines.errors import BessError

_PATHS = {
    "experiments": ("artifact_location",),
    "runs": ("artifact_uri",),
    "model_versions": ("source", "storage_location"),
}


def prepare_local_registry(folder: Path) -> str:
    """Create the registry if need be, follow the folder if it has moved, and return its URI."""
    database, location = folder / "mlflow.db", folder / "location.txt"
    try:
        if not database.exists():
            write_atomically(location, str(folder).encode())
            _create(database)
        with closing(sqlite3.connect(database, timeout=60)) as connection:
            connection.execute("SELECT count(*) FROM registered_models")
            was = location.read_text("utf-8") if location.exists() else str(folder)
            if was != str(folder):
                _relocate(connection, Path(was), folder)
                write_atomically(location, str(folder).encode())
    except sqlite3.Error as error:
        raise BessError(
            f"{database}: the model registry cannot be used ({error}). If the disk is not full, "
            f"restore {folder} from a backup, or move it away to start a new registry."
        ) from error
    return f"sqlite:///{database}"


def artifact_root(folder: Path) -> str:
    return (folder / "artifacts").as_uri()


def _create(database: Path) -> None:
    """MLflow builds its tables step by step, and could not finish a file left half built."""
    from mlflow.store.db.utils import _initialize_tables
    from sqlalchemy import StaticPool, create_engine

    engine = create_engine("sqlite://", poolclass=StaticPool)
    _initialize_tables(engine)
    with closing(engine.raw_connection()) as connection:
        write_atomically(database, connection.serialize())
    engine.dispose()


def _relocate(connection: sqlite3.Connection, old: Path, new: Path) -> None:
    """MLflow records absolute paths, which a copied or restored work directory would outlive."""
    before, after = artifact_root(old), artifact_root(new)
    with connection:
        for table, columns in _PATHS.items():
            for column in columns:
                connection.execute(
                    f"UPDATE {table} SET {column} = ? || substr({column}, ?) "
                    f"WHERE substr({column}, 1, ?) = ?",
                    (after, len(before) + 1, len(before), before),
                )
