"""The SOH model as an MLflow pyfunc: JSON and a loader, with no pickle.

Input is the plant's table of curves, since a rack's figure depends on its peers. A rack's own
model returns that rack's rows alone.
"""

import json
import shutil
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl

from pipelines.health.course import Course
from pipelines.health.dsr_windows import RAW_DSRV
from pipelines.health.history import calibrate_if_possible, daily_health
from pipelines.health.model import Change, HealthModel
from pipelines.stages.indicators.curves import SCHEMA, with_all_columns

_OUTPUT = ("soh_pct", "soh_low_pct", "soh_high_pct")


class SohModel:
    def __init__(self, model: HealthModel, changes: Sequence[Change], rack_id: str | None) -> None:
        self._model, self._changes, self._rack_id = model, changes, rack_id

    def get_raw_model(self) -> HealthModel:
        return self._model

    def predict(self, model_input: Any, params: Any = None) -> Any:
        given = pl.from_pandas(model_input, nan_to_null=False)
        curves = with_all_columns(given)
        if self._model.reads_raw_windows:
            curves = curves.with_columns(given[RAW_DSRV])
        labels = self._model.labels
        course = Course.of(self._model, curves, labels, self._changes)
        days = daily_health(course, labels, calibrate_if_possible(course, labels)).filter(
            "has_data"
        )
        if self._rack_id:
            days = days.filter(rack_id=self._rack_id)
        return days.select("date", "rack_id", *_OUTPUT).to_pandas()


def _load_pyfunc(path: str) -> SohModel:
    """MLflow calls this by name, with the model's data folder."""
    model = HealthModel.model_validate_json((Path(path) / "model.json").read_bytes())
    context = json.loads((Path(path) / "context.json").read_bytes())
    return SohModel(model, [Change(**change) for change in context["changes"]], context["rack_id"])


def save_models(
    model: HealthModel, changes: Sequence[Change], rack_ids: Sequence[str], folder: Path
) -> None:
    """Write `folder/plant`, and `folder/racks/<rack>` for each rack."""
    import mlflow.pyfunc

    data = folder / "soh"
    data.mkdir()
    (data / "model.json").write_text(model.model_dump_json(), "utf-8")
    context = {"changes": [change.model_dump(mode="json") for change in changes], "rack_id": None}
    (data / "context.json").write_text(json.dumps(context), "utf-8")
    libraries = ("bess-health", "numba", "numpy", "polars", "pydantic", "scikit-learn", "scipy")
    with warnings.catch_warnings():
        # An example of the input would be a whole plant's curves.
        warnings.filterwarnings("ignore", ".*input example was not provided")
        mlflow.pyfunc.save_model(
            str(folder / "plant"),
            loader_module=__name__,
            data_path=str(data),
            signature=_signature(model),
            pip_requirements=[f"{name}=={version(name)}" for name in libraries],
        )
    shutil.rmtree(data)
    for rack_id in rack_ids:
        copy = shutil.copytree(folder / "plant", folder / "racks" / rack_id)
        text = json.dumps(context | {"rack_id": rack_id})
        (copy / "data" / "soh" / "context.json").write_text(text, "utf-8")


def load_model(folder: Path) -> HealthModel:
    return HealthModel.model_validate_json((folder / "data" / "soh" / "model.json").read_bytes())


def _signature(model: HealthModel) -> Any:
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, DataType, Schema
    from mlflow.types.schema import Array

    def column(name: str) -> ColSpec:
        if isinstance(SCHEMA.get(name), pl.Array) or name == RAW_DSRV:
            return ColSpec(Array(DataType.float), name)
        kinds = {"date": "datetime", "rack_id": "string", "shortfall": "string"}
        return ColSpec(kinds.get(name, "double"), name)

    inputs = SCHEMA.names() + [RAW_DSRV] * model.reads_raw_windows
    outputs = ["date", "rack_id", *_OUTPUT]
    return ModelSignature(Schema(list(map(column, inputs))), Schema(list(map(column, outputs))))
