"""The job's list of stages and tables is true."""

import pkgutil
from collections import defaultdict

import pytest

from pipelines.compute.cluster import shared_cluster
from pipelines.job import STAGES, STEPS, stages_of
from pipelines.sandbox import Fault, PlantSpec, write_site
from pipelines.site import load_site
from pipelines.storage import tables
from pipelines.storage.store import Store
from pipelines.workdir import Workdir

EVERY = {t for t in (*vars(tables).values(), *tables.RESULTS) if isinstance(t, tables.Table)}


def test_every_table_is_written_and_then_read_or_published():
    assert {table for stage in STAGES for table in stage.writes} == EVERY
    assert {table for stage in STAGES for table in stage.reads} == EVERY
    assert all(table.columns for table in EVERY)
    assert all(callable(pkgutil.resolve_name(f"pipelines.{stage.function}")) for stage in STAGES)


def test_no_stage_reads_what_only_a_later_step_writes():
    written = set()
    for step in STEPS:
        stages = [stage for stage in STAGES if stage.step == step]
        written |= {table for stage in stages for table in stage.writes}
        # The hazards of cells are announced by whichever stage first finds them stored.
        assert {table for stage in stages for table in stage.reads} - {
            tables.CELL_EPISODES
        } <= written


@pytest.mark.slow
def test_a_run_reads_and_writes_what_is_declared(tmp_path, monkeypatch):
    last = PlantSpec().date_of(41)
    faults = (Fault("thermal_runaway", "G01-R01-M01-C03", last),)
    spec = PlantSpec(1, 3, 1, 6, days=(0, 1, 40, 41), period_s=30, cell_tags=True, faults=faults)
    path = write_site(spec, tmp_path)
    path.write_text(path.read_text() + "[dask]\nprocesses = false\n")
    site = load_site(path)
    workdir, seen = Workdir.open(site, tmp_path / "work"), defaultdict(dict)

    def spy(method, kind):
        real = getattr(Store, method)

        def call(store, name, *arguments, **options):
            if store.root == workdir.store.root:
                table = name if name.startswith("results/") else name.partition("/")[0]
                seen[stage, kind][table] = name
            return real(store, name, *arguments, **options)

        monkeypatch.setattr(Store, method, call)

    spy("write", "writes"), spy("write_packed", "writes")
    spy("_content", "reads"), spy("read_packed", "reads")
    with shared_cluster():
        for stage in (stage for step in STEPS for stage in stages_of(site, step)):
            stage(site, workdir)
    monkeypatch.undo()

    read = {table for stage in STAGES for table in seen[stage, "reads"]}
    for stage in STAGES:
        assert seen[stage, "writes"].keys() <= set(stage.writes), stage.function
        assert seen[stage, "reads"].keys() <= {*stage.reads, *stage.writes}, stage.function
        for table in set(stage.writes) & seen[stage, "writes"].keys():
            (table,) = (known for known in EVERY if known == table)
            stored = workdir.store.footer(seen[stage, "writes"][table]).schema.to_arrow_schema()
            assert set(table.columns) <= set(stored.names), table
            # These two are for the next day's run.
            assert table in read or table in (tables.CELL_DSRV, tables.CELL_LAST_HOUR), table
