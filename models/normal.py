"""The normal distribution, as the published intervals use it."""

Z90 = 1.645
"""Standard deviations to either side of the mean that hold 90 %."""
