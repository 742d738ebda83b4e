"""The product as a user installs it: outside the checkout, from a wheel or a git URL."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import polars as pl
import pytest

ROOT = Path(__file__).parents[1]
UV = shutil.which("uv", path=Path(sys.executable).parent)


def output(*command, **how):
    done = subprocess.run(command, capture_output=True, text=True, **how)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def install(requirement, folder):
    """A new environment with only the product of its own; libraries are borrowed from this one."""
    output(UV, "venv", "--python", sys.executable, folder)
    output(UV, "pip", "install", "--no-deps", "--python", folder / "bin/python", requirement)
    packages = next(folder.glob("lib/*/site-packages"))
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    return packages


def contents(packages):
    folders = ("dags", "models", "pipelines", "validation")
    files = (path for name in folders for path in (packages / name).rglob("*") if path.is_file())
    return {path.relative_to(packages): path.read_bytes() for path in files}


def test_help_imports_no_heavy_library():
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules))\n"
    code += "import pipelines.cli; pipelines.cli.main(['--help'])"
    said = output(sys.executable, "-c", code).split()
    assert "demo" in said
    assert not {"numpy", "polars", "pydantic", "mlflow", "airflow.sdk", "distributed"} & {*said}


@pytest.mark.slow
@pytest.mark.skipif(not UV or not (ROOT / ".git").exists(), reason="needs uv and a git checkout")
def test_the_demo_runs_and_airflow_finds_the_dags(tmp_path):
    output("git", "clone", ROOT, tmp_path / "source")
    output(UV, "build", "--wheel", "--out-dir", tmp_path, tmp_path / "source")
    from_wheel = install(next(tmp_path.glob("*.whl")), tmp_path / "wheel")
    from_git = install(f"git+{(tmp_path / 'source').as_uri()}", tmp_path / "git")
    # The same files behave the same, so the demo need only run once.
    assert contents(from_git) == contents(from_wheel)
    shutil.rmtree(tmp_path / "source")

    bess = tmp_path / "wheel/bin/bess"
    assert "Most degraded racks of Demo plant" in output(bess, "demo", cwd=tmp_path)
    latest = tmp_path / "bess-demo/work/published/latest"
    assert pl.read_csv(latest / "racks.csv")["rack_id"][0] == "G02-R03"
    tasks = pl.read_csv(latest / "tasks.csv").select("asset_id", "action").rows()
    assert {("G03-R01", "inspect_connection"), ("G01-R02-M02", "replace")} < {*tasks}

    dags = output(tmp_path / "git/bin/bess", "airflow", "dags", cwd=tmp_path).strip()
    assert Path(dags) == from_git / "dags"
    environment = {
        **os.environ,
        "AIRFLOW_HOME": str(tmp_path / "airflow"),
        "AIRFLOW__CORE__DAGS_FOLDER": dags,
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "BESS_SITES": f"{tmp_path}/bess-demo/site.toml={tmp_path}/bess-demo/work",
    }
    code = "from airflow.dag_processing.dagbag import DagBag\n"
    code += "bag = DagBag(); print(*bag.dags, bag.import_errors)"
    said = output(tmp_path / "git/bin/python", "-c", code, env=environment, cwd=tmp_path)
    names = {f"bess_demo-plant_{name}" for name in ("daily", "records", "train", "publish")}
    assert {*said.splitlines()[-1].split()} == {*names, "{}"}
