"""The plots that a reviewer sees with a version.

They may be drawn in a second process, so this takes plain values and imports nothing that is large.
"""

import importlib
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from models.series import Floats

_BLUE, _RED = "#0072B2", "#D55E00"

Line = tuple[np.ndarray, Floats]


class Plots(NamedTuple):
    racks: list[Line]
    label: str
    """Of the racks' axis."""
    tests: Line
    electrodes: tuple[Line, Line] | None
    """The slopes of the positive and of the negative, over the cell's voltage."""


def load_matplotlib(cache: Path) -> None:
    # It would otherwise write its font list to the home folder.
    os.environ.setdefault("MPLCONFIGDIR", str(cache))
    importlib.import_module("matplotlib.figure")


def draw_plots(plots: Plots, cache: Path, folder: Path) -> None:
    load_matplotlib(cache)
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for line in plots.racks:
        axes.plot(*line, color=_BLUE, linewidth=0.6, alpha=0.6)
    if len(plots.tests[0]):
        axes.plot(*plots.tests, "o", color=_RED, label="capacity test")
        axes.legend()
    axes.set(title="Each rack", ylabel=plots.label)
    figure.autofmt_xdate()
    figure.savefig(folder / "racks.png")
    if plots.electrodes:
        figure = Figure(figsize=(8, 4.5), layout="constrained")
        axes = figure.subplots()
        axes.plot(*plots.electrodes[0], color=_BLUE, label="positive")
        axes.plot(*plots.electrodes[1], color=_RED, label="negative")
        axes.set(title="Learned electrodes", xlabel="cell (V)", ylabel="V per nominal capacity")
        axes.legend()
        figure.savefig(folder / "electrodes.png")
