"""One site's corner of an MLflow registry. MLflow is imported only when it is opened."""

import json
import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from pipelines.errors import BessError
from pipelines.network.proxies import loopback_exempted
from pipelines.registry import server_checks
from pipelines.registry.library import MODEL_STORE, TRACKING_STORE, load_mlflow
from pipelines.registry.local import one_transaction, prepare_local_registry
from pipelines.storage.relocation import REGISTRY_FOLDER, artifact_root

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities.model_registry import ModelVersion, RegisteredModel
    from mlflow.tracking._model_registry.client import ModelRegistryClient

    from pipelines.site import Site
    from pipelines.workdir import Workdir

CHAMPION, CHALLENGER = "champion", "challenger"
FOLDER = REGISTRY_FOLDER


@dataclass(frozen=True)
class Registry:
    """Models are named `<site>.<name>`, so that several sites can share one server."""

    client: "MlflowClient"
    uri: str
    prefix: str
    workdir: "Workdir"
    local: bool

    @classmethod
    def open(cls, site: "Site", workdir: "Workdir") -> "Registry":
        client = connect(uri := site.model.tracking_uri or local_uri(workdir))
        if site.model.tracking_uri:
            with reaching(uri):
                server_checks.check_nothing_abandoned(client, uri, workdir)
                if experiment := server_checks.live_experiment(client, site.slug)[1]:
                    server_checks.check_artifacts(uri, experiment.artifact_location, workdir)
        return cls(client, uri, site.slug, workdir, not site.model.tracking_uri)

    def full_name(self, name: str) -> str:
        return f"{self.prefix}.{name}"

    @contextmanager
    def reaching(self) -> Iterator["MlflowClient"]:
        """The client, with its failures turned into one message."""
        with reaching(self.uri):
            yield self.client

    @contextmanager
    def writing_many(self) -> Iterator["ModelRegistryClient"]:
        """The client without its check, before each write, that a model is not a prompt."""
        with self.reaching() as client:
            models = client._get_registry_client()
            with one_transaction(models.store) if self.local else nullcontext():
                yield models

    def scratch(self) -> AbstractContextManager[Path]:
        return scratch(self.workdir)

    def model(self, name: str) -> "RegisteredModel | None":
        with self.reaching() as client:
            found = client.search_registered_models(f"name = '{self.full_name(name)}'")
        return found[0] if found else None

    def versions(self, name: str) -> list["ModelVersion"]:
        """Oldest first."""
        with self.reaching() as client:
            found = client.search_model_versions(f"name = '{self.full_name(name)}'")
        return sorted(found, key=lambda version: int(version.version))

    def aliases(self, name: str) -> dict[str, str]:
        if self.model(name) is None:
            return {}
        with self.reaching() as client:
            found = client.get_registered_model(self.full_name(name)).aliases
        return {alias: str(version) for alias, version in found.items()}

    def log_run(
        self, name: str, folder: Path, params: Mapping[str, object], metrics: Mapping[str, float]
    ) -> tuple[str, str]:
        """Log a folder of artifacts as a finished run; return its ID and the artifacts' URI."""
        from mlflow.entities import Metric, Param

        now = int(1000 * time.time())
        with self.reaching() as client:
            title, experiment = server_checks.live_experiment(client, self.prefix)
            location = artifact_root(self.workdir.root / FOLDER) if self.local else None
            number = (
                experiment.experiment_id
                if experiment
                else client.create_experiment(title, location)
            )
            run = client.create_run(number, run_name=name).info
            if not experiment:
                made = client.get_experiment(number).artifact_location
                server_checks.check_artifacts(self.uri, made, self.workdir)
            client.log_batch(
                run.run_id,
                [Metric(key, float(value), now, 0) for key, value in metrics.items()],
                [Param(key, str(value)) for key, value in params.items()],
            )
            client.log_artifacts(run.run_id, str(folder))
            client.set_terminated(run.run_id)
        return run.run_id, run.artifact_uri

    def add_version(
        self, name: str, source: str, run_id: str, tags: Mapping[str, str], description: str = ""
    ) -> "ModelVersion":
        with self.reaching() as client:
            if self.model(name) is None:
                client.create_registered_model(self.full_name(name))
            return client.create_model_version(
                self.full_name(name), source, run_id, dict(tags), description=description
            )

    @contextmanager
    def downloaded(self, name: str, version: str) -> Iterator[Path]:
        """A local copy of a version's files."""
        with self.scratch() as folder:
            yield download(self.client, self.uri, self.full_name(name), version, folder)

    def register_document(
        self, name: str, document: Mapping[str, Any], metrics: Mapping[str, float] | None = None
    ) -> str:
        """Make a JSON model the champion of `name`, unless it is the latest version already."""
        from pipelines.storage.store import digest

        text = json.dumps(document, sort_keys=True)
        versions = self.versions(name)
        if versions and versions[-1].tags.get("digest") == digest(text):
            version = versions[-1]
        else:
            with self.scratch() as folder:
                (folder / "model").mkdir()
                (folder / "model" / "model.json").write_text(text, "utf-8")
                run_id, artifacts = self.log_run(name, folder, {}, metrics or {})
            version = self.add_version(name, f"{artifacts}/model", run_id, {"digest": digest(text)})
        with self.reaching() as client:
            client.set_registered_model_alias(self.full_name(name), CHAMPION, version.version)
        return str(version.version)

    def load_document(self, name: str) -> tuple[str, dict[str, Any]] | None:
        """The champion's version and content, or None if there is none."""
        version = self.aliases(name).get(CHAMPION)
        if version is None:
            return None
        with self.downloaded(name, version) as folder:
            return version, json.loads((folder / "model.json").read_bytes())


def local_uri(workdir: "Workdir") -> str:
    """Of the registry in the work directory, which is made if need be."""
    with workdir.locked(["~registry"]):
        return prepare_local_registry(workdir.root / FOLDER)


def connect(uri: str) -> "MlflowClient":
    _set_up(TRACKING_STORE)
    from mlflow import MlflowClient

    with reaching(uri):
        return MlflowClient(uri, uri)


def connect_models(uri: str) -> "ModelRegistryClient":
    """The part of the client that knows models and not runs, which loads sooner."""
    _set_up(MODEL_STORE)
    from mlflow.tracking._model_registry.client import ModelRegistryClient

    with reaching(uri):
        return ModelRegistryClient(uri, uri)


def _set_up(store: str) -> None:
    # MLflow's own defaults wait minutes for a server that is down.
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    os.environ.update(loopback_exempted())
    load_mlflow(store)


def download(
    client: "MlflowClient | ModelRegistryClient",
    uri: str,
    full_name: str,
    version: str,
    folder: Path,
) -> Path:
    from mlflow.artifacts import download_artifacts

    with reaching(uri):
        source = client.get_model_version_download_uri(full_name, version)
        return Path(download_artifacts(source, dst_path=str(folder), tracking_uri=uri))


@contextmanager
def scratch(workdir: "Workdir") -> Iterator[Path]:
    (workdir.root / "scratch").mkdir(exist_ok=True)
    with TemporaryDirectory(dir=workdir.root / "scratch") as folder:
        yield Path(folder)


@contextmanager
def reaching(uri: str) -> Iterator[None]:
    from mlflow.exceptions import MlflowException
    from sqlalchemy.exc import SQLAlchemyError

    try:
        yield
    except (MlflowException, SQLAlchemyError, OSError) as error:
        cause = str(error).splitlines()[0]
        if re.search("Connection refused|Max retries|timed out", cause):
            through = "the proxy in HTTPS_PROXY or HTTP_PROXY" if "ProxyError" in cause else None
            cause = f"{through or 'the server'} does not answer"
        raise BessError(f"The MLflow registry at {uri} cannot be used: {cause}") from error
