"""State of health from voltage curves and a few capacity tests.

A day's curve gives an ageing index (`electrodes` or `window`), `tracking` smooths it over time,
and `calibration` ties it to the tests. `trend` and `peers` read the result.
"""
