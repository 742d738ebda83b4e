"""What can be amiss with an MLflow server that other people also use."""

import logging
from functools import cache
from itertools import count
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from pipelines.network.proxies import is_loopback
from pipelines.registry.local import local_model_names
from pipelines.storage.relocation import REGISTRY_FOLDER

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment

    from pipelines.workdir import Workdir


def live_experiment(client: "MlflowClient", prefix: str) -> tuple[str, "Experiment | None"]:
    """The name to log under, and its experiment if there is one. A deleted one keeps its name."""
    name = prefix
    for number in count(2):
        found = client.get_experiment_by_name(name)
        if found is None or found.lifecycle_stage == "active":
            break
        warn(
            f"The MLflow experiment {name} was deleted, so new runs go to {prefix}.{number}. "
            "`mlflow gc` would destroy the files of its model versions; to keep them, run "
            f"`mlflow experiments restore --experiment-id {found.experiment_id}`."
        )
        name = f"{prefix}.{number}"
    return name, found


def check_artifacts(uri: str, location: str, workdir: "Workdir") -> None:
    """A server that does not serve artifacts leaves each client to write them where it can."""
    is_on_disk = urlsplit(location).scheme in ("", "file")
    is_ours = location.startswith(workdir.root.as_uri())
    if is_on_disk and not is_ours and urlsplit(uri).scheme in ("http", "https"):
        shared = "" if is_loopback(uri) else " The server and other machines will not find them."
        warn(
            f"The MLflow server at {uri} does not keep artifacts itself, so model files go to "
            f"{location} on this machine.{shared} Start it with --artifacts-destination, unless "
            "every client has that folder."
        )


def check_nothing_abandoned(client: "MlflowClient", uri: str, workdir: "Workdir") -> None:
    folder = workdir.root / REGISTRY_FOLDER
    # The racks' models are copies of the plant's, and number hundreds.
    for name in sorted(local_model_names(folder), key=len)[:1]:
        if not client.search_registered_models(f"name = '{name}'"):
            warn(
                f"{folder} holds the model {name} with its approvals, and the MLflow server at "
                f"{uri} does not, so its versions start anew there. To go on with the old ones, "
                "remove model.tracking_uri and BESS_MLFLOW_URI."
            )


@cache
def warn(text: str) -> None:
    """Once per process, since several stages open the registry."""
    logging.getLogger(__name__).warning("Warning: %s", text)
