"""The stages of a run. Each reads what the one before it stored."""
