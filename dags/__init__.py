"""Airflow DAGs: schedules and wiring, no logic."""
