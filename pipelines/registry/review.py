"""Versions of the SOH model, and which of them is the champion.

Racks are fitted together, so the model `<site>.plant` decides. Each `<site>.<rack>` follows it
version for version and alias for alias. Every step can be repeated after a crash.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import ValidationError

from pipelines.assets import Asset
from pipelines.compute.progress import counting
from pipelines.errors import BessError, InputError
from pipelines.health.model import HealthModel
from pipelines.registry.client import CHALLENGER, CHAMPION, Registry, scratch
from pipelines.registry.flavor import load_model
from pipelines.registry.standing import PLANT as PLANT
from pipelines.registry.standing import aliases_tag, fetch_version
from pipelines.site import Site
from pipelines.workdir import Workdir

if TYPE_CHECKING:
    from mlflow.entities.model_registry import ModelVersion
    from mlflow.tracking._model_registry.client import ModelRegistryClient

PROMOTED, REFUSED, AWAITING = "promoted", "refused", "awaiting approval"
_PAGE = 100


class Review:
    def __init__(self, registry: Registry) -> None:
        self.registry, self._name = registry, registry.full_name(PLANT)

    def versions(self) -> list["ModelVersion"]:
        return self.registry.versions(PLANT)

    def version(self, number: str) -> "ModelVersion":
        versions = {str(version.version): version for version in self.versions()}
        found = versions.get(self.aliases().get(number, number))
        if found is None:
            known = ", ".join(versions) or "none yet"
            raise InputError(
                f"The model {self._name} has no version {number!r}. Versions: {known}."
            )
        return found

    def aliases(self) -> dict[str, str]:
        return self.registry.aliases(PLANT)

    def held(self) -> bool:
        """After a rollback, nothing is promoted until a person promotes something."""
        return self._tags().get("held") == "true"

    def load(self, number: str) -> HealthModel:
        with self.registry.downloaded(PLANT, number) as folder:
            return _opened(folder, self._name, number)

    def add(
        self, folder: Path, tags: Mapping[str, str], metrics: Mapping[str, float], card: str
    ) -> None:
        """Log a folder from `save_models` as a new version, for `settle` to act on."""
        run_id, artifacts = self.registry.log_run("soh", folder, tags, metrics)
        self.registry.add_version(PLANT, f"{artifacts}/{PLANT}", run_id, tags, card[:4900])

    def settle(self) -> None:
        """Give the newest version the alias that its review earned, and the racks likewise."""
        versions = self.versions()
        if versions and "settled" not in versions[-1].tags:
            newest = str(versions[-1].version)
            with self.registry.reaching() as client:
                client.set_registered_model_alias(self._name, CHALLENGER, newest)
                if versions[-1].tags["review"] == PROMOTED:
                    self._crown(newest)
                client.set_model_version_tag(self._name, newest, "settled", "true")
        self._follow(versions)

    def promote(self, number: str) -> str:
        version = str(self.version(number).version)
        self._crown(version)
        with self.registry.reaching() as client:
            client.set_model_version_tag(self._name, version, "approved", "true")
            client.set_registered_model_tag(self._name, "held", "false")
        self._follow(self.versions())
        return version

    def roll_back(self) -> str:
        """Make the champion before this one the champion again."""
        present, earlier = self.aliases().get(CHAMPION), self._champions()
        if present in earlier:
            earlier = earlier[: earlier.index(present)]
        if not earlier:
            raise InputError(f"The model {self._name} has no earlier champion to go back to.")
        with self.registry.reaching() as client:
            client.set_registered_model_tag(self._name, "held", "true")
            client.set_registered_model_alias(self._name, CHAMPION, earlier[-1])
            client.set_registered_model_tag(self._name, "champions", " ".join(earlier))
        self._follow(self.versions())
        return earlier[-1]

    def _crown(self, version: str) -> None:
        champions = [*(number for number in self._champions() if number != version), version]
        with self.registry.reaching() as client:
            client.set_registered_model_tag(self._name, "champions", " ".join(champions[-200:]))
            client.set_registered_model_alias(self._name, CHAMPION, version)
            if self.aliases().get(CHALLENGER) == version:
                client.delete_registered_model_alias(self._name, CHALLENGER)

    def _follow(self, versions: Sequence["ModelVersion"]) -> None:
        aliases = self.aliases()
        state = aliases_tag(aliases)
        if not aliases or self._tags().get("racks_follow") == state:
            return
        by_number = {str(version.version): version for version in versions}
        wanted = {alias: by_number[number] for alias, number in aliases.items()}
        racks_of = {alias: set(_racks(version)) for alias, version in wanted.items()}
        racks, known = sorted(set().union(*racks_of.values())), self._model_names()
        with counting("Registering racks", len(racks)) as advance:
            for first in range(0, len(racks), _PAGE):
                with self.registry.writing_many() as client:
                    for rack in racks[first : first + _PAGE]:
                        own = {alias: v for alias, v in wanted.items() if rack in racks_of[alias]}
                        self._follow_rack(client, rack, own, known)
                        advance()
        with self.registry.reaching() as client:
            client.set_registered_model_tag(self._name, "racks_follow", state)

    def _follow_rack(
        self,
        client: "ModelRegistryClient",
        rack: str,
        wanted: Mapping[str, "ModelVersion"],
        known: set[str],
    ) -> None:
        """Each call to MLflow takes milliseconds, so a new model is not asked what it holds."""
        is_new = (name := self.registry.full_name(rack)) not in known
        stored = [] if is_new else self.registry.versions(rack)
        own = {version.tags.get("plant_version"): version for version in stored}
        if is_new:
            client.create_registered_model(name)
        for alias, plant in sorted(wanted.items(), key=lambda item: int(item[1].version)):
            if (number := str(plant.version)) not in own:
                source = f"{str(plant.source).removesuffix(PLANT)}racks/{rack}"
                tags = {**plant.tags, "rack_id": rack, "plant_version": number}
                own[number] = client.create_model_version(
                    name, source, str(plant.run_id), tags, description=""
                )
            client.set_registered_model_alias(name, alias, own[number].version)
        if CHALLENGER not in wanted and not is_new:
            client.delete_registered_model_alias(name, CHALLENGER)

    def _model_names(self) -> set[str]:
        """Those of the site's models."""
        names, token, ours = set[str](), None, f"name LIKE '{self.registry.full_name('%')}'"
        with self.registry.reaching() as client:
            while True:
                page = client.search_registered_models(ours, _PAGE, page_token=token)
                names.update(model.name for model in page)
                if not (token := page.token):
                    return names

    def _tags(self) -> dict[str, str]:
        model = self.registry.model(PLANT)
        return dict(model.tags) if model else {}

    def _champions(self) -> list[str]:
        return self._tags().get("champions", "").split()


def load_version(site: Site, workdir: Workdir, number: str) -> HealthModel:
    """As `Review.load`, in a process that need not have opened the registry."""
    with scratch(workdir) as folder:
        return _opened(fetch_version(site, workdir, number, folder), f"{site.slug}.{PLANT}", number)


def _opened(folder: Path, name: str, number: str) -> HealthModel:
    try:
        return load_model(folder)
    except (ValidationError, OSError) as error:
        cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error.strerror
        raise BessError(
            f"Version {number} of {name} is damaged, or from a newer release: {cause}. "
            "Promote another with `bess model promote`."
        ) from error


def layout_tag(site: Site) -> str:
    """Such as `3x4`; then `,2:6` for each group with another number of racks."""
    plant = site.plant
    other = (f",{n}:{len(plant.racks_of(n))}" for n, own in plant.group.items() if own.racks)
    return f"{plant.groups}x{plant.racks_per_group}" + "".join(other)


def _racks(version: "ModelVersion") -> list[str]:
    usual, *other = version.tags["layout"].split(",")
    groups, racks = map(int, usual.split("x"))
    sizes = dict.fromkeys(range(1, groups + 1), racks)
    sizes |= {int(group): int(size) for group, size in (each.split(":") for each in other)}
    return [str(Asset(group, r)) for group, size in sizes.items() for r in range(1, size + 1)]
