"""The whole daily job as a fresh process, beside the plain decode of the day's files."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any, Literal, NamedTuple

import polars as pl
import psutil

from pipelines.compute.progress import track, waiting
from pipelines.errors import BessError, InputError
from pipelines.sandbox import PlantSpec, write_day, write_site

Form = Literal["parquet", "plain_parquet", "csv"]
"""Arrow writes floats as a dictionary and its indices, and Polars writes them plain."""

_STORED_DAYS = 2
_STEP_LINE = re.compile(r"^([a-z]+) .*\((\d+\.\d) s\)$", re.MULTILINE)
_DECODERS: dict[str, Callable[[Path], object]] = {".parquet": pl.read_parquet, ".csv": pl.read_csv}


class Run(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_memory_mb: float
    """The largest sum of the resident memory of the command and its workers."""
    stages_s: dict[str, float]


def measure_job(spec: PlantSpec, form: Form, folder: Path, repeats: int) -> dict[str, Any]:
    """The next day's run with two days stored, and then a run with nothing new.

    `folder` keeps the files and the two stored days for the next call. Each figure is from the
    turn with the median ratio.
    """
    spec = replace(spec, cell_tags=True, days=tuple(range(_STORED_DAYS + 1)))
    site_file, work = _prepare(spec, form, folder), folder / "work"
    new = sorted((folder / "next").iterdir())
    turns = []
    for _ in track(range(repeats), f"Timing the {form} day", repeats):
        shutil.rmtree(work, ignore_errors=True)
        shutil.copytree(folder / "stored", work, symlinks=True, copy_function=_link_or_copy)
        for path in new:
            (folder / "historian" / path.name).unlink(missing_ok=True)
            _link_or_copy(path, folder / "historian" / path.name)
        before = _decode_s(new)
        run = run_command(site_file, work)
        turns.append((run, median([before, _decode_s(new), _decode_s(new)])))
    run, decode_s = sorted(turns, key=lambda turn: turn[0].wall_s / turn[1])[len(turns) // 2]
    idle = run_command(site_file, work)
    cells = len(spec.racks) * spec.cells_per_rack
    return {
        "cells": cells,
        "samples": cells * 86_400 // spec.period_s,
        "input_mb": round(sum(path.stat().st_size for path in new) / 1e6),
        "job_s": round(run.wall_s, 2),
        "decode_s": round(decode_s, 2),
        "times_decode": round(run.wall_s / decode_s, 2),
        "job_cpu_s": round(run.cpu_s, 2),
        "peak_memory_mb": round(run.peak_memory_mb),
        "stages_s": {step: round(seconds, 1) for step, seconds in run.stages_s.items()},
        "nothing_new_s": round(idle.wall_s, 2),
    }


def run_command(site_file: Path, work: Path) -> Run:
    """`bess run` in a process of its own, watched from outside."""
    command = [sys.executable, "-m", "pipelines.cli", "run", str(site_file), "-w", str(work)]
    began, used_s, peak = time.perf_counter(), sum(os.times()[2:4]), 0
    with tempfile.TemporaryFile("w+") as output:
        run = psutil.Popen(command, stdout=output, stderr=subprocess.STDOUT)
        while run.poll() is None:
            with suppress(psutil.Error, subprocess.TimeoutExpired):
                family = [run, *run.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
                run.wait(0.2)
        wall_s = time.perf_counter() - began
        output.seek(0)
        text = output.read()
    if run.returncode:
        raise BessError(f"The timed run failed:\n{text[-2000:]}")
    stages: dict[str, float] = defaultdict(float)
    for step, seconds in _STEP_LINE.findall(text):
        stages[step] += float(seconds)
    stages["start_and_exit"] = wall_s - sum(stages.values())
    return Run(wall_s, sum(os.times()[2:4]) - used_s, peak / 1e6, stages)


def _prepare(spec: PlantSpec, form: Form, folder: Path) -> Path:
    """Write the files, and store the first days, unless an earlier call has."""
    label, made = f"{form} {spec!r}", folder / "benchmark.txt"
    if folder.exists() and any(folder.iterdir()) and not made.exists():
        raise InputError(f"{folder} holds other files, and was left as it is. Name a new folder.")
    if made.exists() and made.read_text() != label:
        raise InputError(f"{folder} holds the input of another plant. Name a new folder.")
    if not (folder / "site.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        made.write_text(label)
        for day in track(spec.dates, f"Simulating {form} files", len(spec.dates)):
            into = folder / ("next" if day == spec.dates[-1] else "historian")
            write_day(spec, into, day)
            for path in sorted(into.glob(f"{day}*.parquet")):
                if form == "csv":
                    _turn_into_csv(path)
                elif form == "plain_parquet":
                    pl.read_parquet(path.read_bytes()).write_parquet(path)
        write_site(spec, folder, historian=False)
    if not (folder / "stored").exists():
        for path in (folder / "next").iterdir():
            (folder / "historian" / path.name).unlink(missing_ok=True)
        shutil.rmtree(folder / "work", ignore_errors=True)
        with waiting(f"Storing the first {_STORED_DAYS} days", 90):
            run_command(folder / "site.toml", folder / "work")
        (folder / "work").rename(folder / "stored")
    return folder / "site.toml"


def _turn_into_csv(path: Path) -> None:
    """A long table of tag, ISO time and value, one tag after the other."""
    table = pl.read_parquet(path)
    if "tag" not in table.columns:
        table = table.with_columns(pl.col("timestamp").dt.to_string("%FT%TZ"))
        table = table.unpivot(index="timestamp", variable_name="tag")
    table = table.select("tag", "timestamp", "value")
    table.write_csv(path.with_suffix(".csv"), datetime_format="%FT%TZ")
    path.unlink()


def _decode_s(paths: Sequence[Path]) -> float:
    """Polars on all cores, with nothing kept. It leaves a CSV file's times as text."""
    began = time.perf_counter()
    for path in paths:
        _DECODERS[path.suffix](path)
    return time.perf_counter() - began


def _link_or_copy(source: str | Path, target: str | Path) -> None:
    """Tables are replaced whole and never changed, so two folders can share them."""
    if Path(source).suffix in _DECODERS:
        with suppress(OSError):
            return os.link(source, target)
    shutil.copy2(source, target)
    return None
