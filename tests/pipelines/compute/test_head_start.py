import pytest

from pipelines.job import run_job
from pipelines.sandbox import PlantSpec, write_site
from pipelines.site import load_site
from pipelines.stages.rank import racks
from pipelines.workdir import Workdir

SPEC = PlantSpec(1, 3, days=(0, 1, 31, 32), period_s=30)


@pytest.mark.slow
def test_work_begun_early_changes_no_result_even_if_it_then_fails(tmp_path, monkeypatch):
    path, begun, real = write_site(SPEC, tmp_path), [], racks.compare_peers

    def compare_peers(site, workdir, scope):
        real(site, workdir, scope)
        begun.append((workdir.root.name, [*map(workdir.store.exists, names)]))
        raise OSError("too late to matter")

    def run(name):
        site = load_site(path)
        run_job(site, workdir := Workdir.open(site, tmp_path / name))
        tables = (workdir.published / "latest" / f"{x}.csv" for x in ("one_to_all", "racks"))
        return [table.read_text().splitlines() for table in tables]

    names = ("one_to_all/G01", "results/racks")
    monkeypatch.setattr(racks, "compare_peers", compare_peers)
    on_threads = run("threads")
    path.write_text(path.read_text() + "[dask]\nprocesses = true\nworkers = 1\n")
    assert run("workers") == on_threads and len(on_threads[0]) > 1
    assert begun == [("workers", [True, False])]
