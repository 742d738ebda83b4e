-- Airflow and MLflow each keep a table of migrations under the same name, so each has a database.
CREATE DATABASE airflow;
CREATE DATABASE mlflow;
