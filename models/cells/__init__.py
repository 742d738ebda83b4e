"""Cells in series share one current, so a weak one shows in its voltage against its rack's."""
