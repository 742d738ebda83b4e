"""Judging rack-days with Great Expectations, and reporting on them."""
