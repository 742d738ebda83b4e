"""Impedance spectra of standby blocks: circuit fits, health, anomalies and advice.

After J. M. Olarte San Juan (2022). Its estimator chapters are not public, so a docstring says
"published" of what the thesis states; every other rule and number here is this project's.
"""
