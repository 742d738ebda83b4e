"""Running Airflow, MLflow and Dask as local processes."""
