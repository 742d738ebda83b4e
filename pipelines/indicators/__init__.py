"""Rack indicators of one group and day, as tables."""
