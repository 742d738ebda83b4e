"""Models in MLflow: their versions, their review, and loading them back."""

from pipelines.registry.client import CHALLENGER, CHAMPION, Registry

__all__ = ["CHALLENGER", "CHAMPION", "Registry"]
