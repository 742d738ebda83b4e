"""Running the rack-day suite in Great Expectations, and writing its Data Docs.

This may run in a second process, so it takes plain values and imports nothing else that is large.
"""

import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipelines.compute.libraries import loading
from validation.suite import SUITE_NAME, Rule, build_suite

Summaries = dict[str, NDArray[np.float64 | np.object_]]
"""`date` and `rack_id` as text, and the column of each rule."""


def find_causes(site_rules: list[Rule], summaries: Summaries) -> list[str]:
    """For each row, the cause of the first expectation that it fails; "" if it meets them all."""
    _, definition = _prepare(site_rules, None)
    result = definition.run(
        batch_parameters={"dataframe": _frame(summaries)},
        result_format={"result_format": "COMPLETE", "partial_unexpected_count": 0},
    )
    outcomes = {one.expectation_config.meta["cause"]: one for one in result.results}
    causes = [""] * len(summaries["date"])
    for rule in reversed(site_rules):
        outcome = outcomes[rule.cause]
        if not outcome.success:
            # An expectation that could not be evaluated has no list, and must not pass unseen.
            for row in outcome.result["unexpected_index_list"]:
                causes[row] = rule.cause
    return causes


def write_data_docs(site_rules: list[Rule], summaries: Summaries, folder: Path, title: str) -> None:
    """Validate the summaries again as one batch, and render the result into an empty folder."""
    gx = load_great_expectations()
    context, definition = _prepare(site_rules, folder)
    named = {"result_format": "COMPLETE", "unexpected_index_column_names": ["date", "rack_id"]}
    checkpoint = gx.Checkpoint(
        name=SUITE_NAME, validation_definitions=[definition], result_format=named
    )
    context.checkpoints.add(checkpoint).run(
        batch_parameters={"dataframe": _frame(summaries)}, run_id=gx.RunIdentifier(run_name=title)
    )
    context.build_data_docs()


@cache
def load_great_expectations() -> Any:
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    # These serve its cloud, and kinds of expectation that the suite has none of.
    with loading("Great Expectations", 3, ("scipy.stats", "altair", "jsonschema", "requests")):
        import great_expectations
    return great_expectations


def _prepare(site_rules: list[Rule], docs: Path | None) -> tuple[Any, Any]:
    gx = load_great_expectations()
    from great_expectations.data_context.types import base

    backend = {"class_name": "TupleFilesystemStoreBackend", "base_directory": str(docs)}
    docs_site = {
        "class_name": "SiteBuilder",
        "show_how_to_buttons": False,
        "store_backend": backend,
        "site_index_builder": {"class_name": "DefaultSiteIndexBuilder"},
    }
    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        data_docs_sites={"site": docs_site} if docs else {},
        analytics_enabled=False,
        progress_bars=base.ProgressBarsConfig(globally=False),
    )
    context = gx.get_context(project_config=config, mode="ephemeral")
    asset = context.data_sources.add_pandas("store").add_dataframe_asset(SUITE_NAME)
    definition = gx.ValidationDefinition(
        name=SUITE_NAME,
        data=asset.add_batch_definition_whole_dataframe("summaries"),
        suite=context.suites.add(build_suite(site_rules)),
    )
    return context, context.validation_definitions.add(definition)


def _frame(summaries: Summaries) -> Any:
    import pandas as pd

    return pd.DataFrame(summaries).astype({"date": object, "rack_id": object})
