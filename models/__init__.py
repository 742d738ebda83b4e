"""Battery mathematics: arrays in, typed results out."""
