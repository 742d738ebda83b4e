from datetime import date

import pytest

from pipelines.errors import InputError
from pipelines.sandbox import demo
from pipelines.site import load_site
from pipelines.stages.ingest import ingest
from pipelines.workdir import Workdir

LAST = date(2025, 6, 30)


def test_the_full_size_demo_writes_exports_and_goes_on_where_it_was_stopped(tmp_path, monkeypatch):
    # The least plant that has all the demo's faults.
    small = {"groups": 3, "racks_per_group": 4, "modules_per_rack": 2, "cells_per_module": 4}
    monkeypatch.setattr(demo, "LARGEST", small)
    with demo.demo_site(tmp_path, LAST, full_size=True):
        written = {path: path.stat().st_mtime_ns for path in (tmp_path / "historian").iterdir()}
    (lost := tmp_path / "historian" / f"{LAST}.parquet").unlink()
    with demo.demo_site(tmp_path, date(2025, 7, 9), full_size=True) as (site_file, credentials):
        site = load_site(site_file)
    again = {path for path, at in written.items() if path.stat().st_mtime_ns != at}
    assert again == set(lost.parent.glob(f"{LAST}*"))
    assert not credentials

    workdir = Workdir.open(site, tmp_path / "work")
    assert not ingest(site, workdir).warnings
    assert len(workdir.store.partitions("samples")) == 3 * 16
    assert len(workdir.store.names("cell_samples")) == 12 * 3
    with pytest.raises(InputError, match="another size"), demo.demo_site(tmp_path, LAST):
        pass
