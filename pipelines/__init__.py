"""The stages and all input and output."""

import os

# Both libraries read these when first imported, and would otherwise report usage.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("GX_ANALYTICS_ENABLED", "false")
