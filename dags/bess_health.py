"""The Airflow DAGs of every site in BESS_SITES."""

from dags.wiring import site_dags
from pipelines.scheduling import deployments

for _deployment in deployments():
    for _dag in site_dags(_deployment):
        if globals().setdefault(_dag.dag_id, _dag) is not _dag:
            raise ValueError(f"Two sites in BESS_SITES have the same name: {_dag.dag_id}")
