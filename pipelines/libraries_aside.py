"""Great Expectations and MLflow take seconds to load, so the `bess` command loads them aside.

Their processes have a low priority, and so work whenever the run leaves a core idle.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from pipelines.compute.aside import ASIDE, REGISTRY_ASIDE
from pipelines.compute.libraries import is_one_command
from pipelines.site import Site
from pipelines.stages.validate.expectations import load_great_expectations
from pipelines.storage.relocation import REGISTRY_FOLDER
from pipelines.workdir import Workdir

# Each library would load these for kinds of data that it is not given here.
_NOT_FOR_EXPECTATIONS = ("sqlalchemy", "boto3", "botocore", "google", "psycopg2", "pyarrow")
_NOT_FOR_MODELS = ("numpy", "scipy", "pandas", "polars", "pyarrow")
# The expectations are needed first.
_NICENESS = 5, 10


@contextmanager
def libraries_aside(site: Site, workdir: Workdir) -> Iterator[None]:
    with ExitStack() as stack:
        if is_one_command() and os.cpu_count() != 1:
            stack.enter_context(
                ASIDE.running(load_great_expectations, _NOT_FOR_EXPECTATIONS, _NICENESS[0])
            )
            from pipelines.registry.local import existing_uri
            from pipelines.registry.standing import prepare_to_ask

            is_asked = site.cell.chemistry != "lead_acid" and not site.model.tracking_uri
            # The first training loads MLflow here anyway.
            if is_asked and (uri := existing_uri(workdir.root / REGISTRY_FOLDER)):
                prepare = partial(prepare_to_ask, uri)
                stack.enter_context(REGISTRY_ASIDE.running(prepare, _NOT_FOR_MODELS, _NICENESS[1]))
        yield
