"""What a day with no training asks of the registry.

Loading MLflow takes longer than ranking a plant. So where a run has a process for it, that one
asks the local registry, and this module imports nothing else that is large.
"""

import sys
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from pipelines.compute.aside import REGISTRY_ASIDE
from pipelines.registry.client import (
    CHAMPION,
    Registry,
    connect_models,
    download,
    local_uri,
    reaching,
)

if TYPE_CHECKING:
    from pipelines.site import Site
    from pipelines.workdir import Workdir

PLANT = "plant"

R = TypeVar("R")


class Version(NamedTuple):
    number: str
    run_id: str
    tags: dict[str, str]


class Standing(NamedTuple):
    """Of the plant's SOH model."""

    newest: Version | None = None
    champion: Version | None = None
    is_settled: bool = True
    """False while `Review.settle` has work to do."""


def read_standing(site: "Site", workdir: "Workdir") -> Standing:
    return _ask(site, workdir, _standing)


def fetch_version(site: "Site", workdir: "Workdir", number: str, folder: Path) -> Path:
    """Copy a version's files into `folder`, and return where they are."""
    return _ask(site, workdir, partial(_files, number, folder))


def aliases_tag(aliases: Mapping[str, object]) -> str:
    return " ".join(f"{alias}={number}" for alias, number in sorted(aliases.items()))


def _ask(site: "Site", workdir: "Workdir", question: Callable[[str, str], R]) -> R:
    name = f"{site.slug}.{PLANT}"
    uri = Registry.open(site, workdir).uri if site.model.tracking_uri else local_uri(workdir)
    asked = partial(question, uri, name)
    return asked() if "mlflow" in sys.modules else REGISTRY_ASIDE.do(asked)


def _standing(uri: str, name: str) -> Standing:
    client = connect_models(uri)
    with reaching(uri):
        found = client.search_model_versions(f"name = '{name}'")
        if not found:
            return Standing()
        model = client.get_registered_model(name)
    versions = {str(v.version): Version(str(v.version), str(v.run_id), dict(v.tags)) for v in found}
    newest = versions[max(versions, key=int)]
    follow = not model.aliases or model.tags.get("racks_follow") == aliases_tag(model.aliases)
    champion = versions.get(str(model.aliases.get(CHAMPION)))
    return Standing(newest, champion, follow and "settled" in newest.tags)


def _files(number: str, folder: Path, uri: str, name: str) -> Path:
    return download(connect_models(uri), uri, name, number, folder)
