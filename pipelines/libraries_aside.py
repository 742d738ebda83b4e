"""Great Expectations and MLflow take seconds to load, so the `bess` command loads them aside.

Their processes have a low priority, and so work whenever the run leaves a core idle. MLflow is
needed later, and has the lower one.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pipelines.compute.aside import ASIDE, REGISTRY_ASIDE
from pipelines.compute.libraries import is_one_command
from pipelines.registry.library import load_model_store
from pipelines.site import Site
from pipelines.stages.validate.expectations import load_great_expectations
from pipelines.storage.relocation import REGISTRY_FOLDER
from pipelines.workdir import Workdir

# Each library would load these for kinds of data that it is not given here.
_NOT_FOR_SUITE = ("sqlalchemy", "boto3", "botocore", "google", "psycopg2", "pyarrow")
_NOT_FOR_MODELS = ("numpy", "scipy", "pandas", "polars", "pyarrow")


@contextmanager
def libraries_aside(site: Site, workdir: Workdir) -> Iterator[None]:
    is_asked = site.cell.chemistry != "lead_acid" and not site.model.tracking_uri
    # The first training loads MLflow here anyway.
    is_asked &= (workdir.root / REGISTRY_FOLDER).exists()
    with ExitStack() as stack:
        if is_one_command() and os.cpu_count() != 1:
            stack.enter_context(ASIDE.running(load_great_expectations, _NOT_FOR_SUITE, niceness=5))
            if is_asked:
                stack.enter_context(
                    REGISTRY_ASIDE.running(load_model_store, _NOT_FOR_MODELS, niceness=10)
                )
        yield
