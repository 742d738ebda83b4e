"""The accuracy page, written from a fresh measurement."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from pipelines.benchmarks.accuracy import field_faults, laboratory
from pipelines.benchmarks.accuracy.cells import load_cells
from pipelines.benchmarks.accuracy.dsr import dsr_section
from pipelines.benchmarks.accuracy.plants import KNEE_RACK, RESISTANCE_RACK, study
from pipelines.benchmarks.accuracy.pybamm_plants import PLANTS, write_pybamm_site
from pipelines.benchmarks.accuracy.scoring import SCORES, beside_truth, estimate_site
from pipelines.benchmarks.accuracy.unseen_cells import SEEN_V, TESTS_PER_CELL, candidates_left_out
from pipelines.compute.progress import track
from pipelines.health.model import Label, first_labels, later_labels
from pipelines.stages.train.card import error_table
from pipelines.stages.train.compare import compare_candidates

_SITES = {
    "plant-a": "simulated, PyBaMM Mohtat2020",
    "plant-b": "simulated, PyBaMM Chen2020",
    "plant-e": "simulated LFP, trading",
    "plant-f": "simulated LFP, frequency response",
    "plant-g": "simulated NMC, trading",
    "calce-site": "measured, three CALCE cells",
    "field/essl1": "measured, four LFP cells",
    "field/essl1-10to100": "the same, never seen empty",
}
# The cells of this site are scored on every day after their last test, and all others on one.
_DAILY = "calce-site"
_COMPARED = ("plant-b", "plant-e", "calce-site")
# Lower seeds served to choose the estimator's priors.
_FIRST_SEED = 200
_SCORE_HEADINGS = ("figures", "error", "Spearman", "inside the interval, %", "interval width")

_OPENING = """\
# Accuracy

`bess benchmark accuracy --data DIR --pybamm --out docs/accuracy.md` writes this page. `DIR` holds
the sites and cells named below, which are not part of this repository, and `--pybamm` needs the
extra of that name. Errors and widths are in points of SOH, the error is the mean absolute one, and
every figure uses the default settings. [soh.md](soh.md) gives the method.

**No SOH here comes from a real plant.** The measured capacities are of single laboratory cells. The
estimator's form and priors were chosen with all these data in view, except the plants marked unseen
and the sandbox seeds used here, so expect larger errors elsewhere. No fit saw a figure that it is
scored on.
"""


def write_page(data: Path | None, plants: int, scratch: Path, pybamm: bool = False) -> str:
    """Without `data`, only the simulated plants are measured."""
    # First, so that a missing PyBaMM is told at once.
    made = _pybamm_plants(scratch) if pybamm else []
    lines = [_OPENING, *(_sites(data, scratch) if data else []), *made]
    if plants:
        lines += _plants(study(range(_FIRST_SEED, _FIRST_SEED + plants), scratch))
    if data:
        lines += [*dsr_section(data, scratch), field_faults.section(data, scratch), *_cells(data)]
    return "\n".join(lines).rstrip() + "\n"


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    def line(cells: Sequence[object]) -> str:
        spelt = (
            f"{c:.2f}" if isinstance(c, float) else "-" if c is None else str(c) for c in cells
        )
        return "| " + " | ".join(spelt) + " |"

    return [line(headings), "|---" * len(headings) + "|", *map(line, rows), ""]


def _sites(data: Path, scratch: Path) -> list[str]:
    rows, rivals = [], []
    for name, kind in _SITES.items():
        site_file = data / name / "site.toml"
        if not site_file.exists():
            continue
        found = estimate_site(site_file, scratch / site_file.parent.name)
        model = found.course.model
        scored = beside_truth(found.assessment.history, site_file)
        scored = scored.filter(pl.col("date") > model.labels[-1].date)
        if name != _DAILY:
            scored = scored.filter(pl.col("date") == pl.col("date").max())
        baselines = _baseline_errors(scored, model.labels)
        worst = (scored["soh_pct"] - scored["true_pct"]).abs().max()
        rows.append((name, kind, model.method, *scored.select(**SCORES).row(0), worst, *baselines))
        if name in _COMPARED:
            rivals += [f"On `{name}`:", "", *error_table(compare_candidates(found.course)), ""]
    headings = ("site", "data", "method", *_SCORE_HEADINGS, "worst", "last test", "straight line")
    return [
        "## Sites, after their last capacity test\n",
        "The plants are scored rack by rack, a year after their last group test. The CALCE cells",
        "are scored on every day of the eight weeks after theirs, and the LFP cells 194 cycles",
        "after theirs. Those are from Y. He, Z. Deng and others (doi:10.5281/zenodo.20132842).\n",
        *_table(headings, rows),
        "### Candidates on tests left out\n",
        "Each model card holds such a table. A site with two tests a group has no fade to learn",
        "from once its later tests are left out, so the learners and the straight line give",
        "nothing there.\n",
        *rivals,
    ]


def _baseline_errors(scored: pl.DataFrame, labels: tuple[Label, ...]) -> list[float]:
    """Of each rack's last test carried forward, and of a line through its tests."""
    soh = dict.fromkeys(first_labels(labels).values(), 100.0) | later_labels(labels)
    errors = []
    for day, rack, true in scored.select("date", "rack_id", "true_pct").rows():
        own = sorted(((x.date - day).days, soh[x]) for x in labels if rack in x.racks)
        days, tested = np.transpose(own)
        errors.append((tested[-1] - true, np.polyfit(days, tested, 1)[1] - true))
    return np.abs(errors).mean(axis=0).tolist()


def _pybamm_plants(scratch: Path) -> list[str]:
    tables = []
    for plant in track(PLANTS, "PyBaMM plants", len(PLANTS)):
        site_file = write_pybamm_site(plant, scratch / "pybamm" / plant.name)
        racks = estimate_site(site_file, scratch / plant.name).assessment.racks
        scored = beside_truth(racks.with_columns(date="as_of"), site_file)
        tables.append(scored.with_columns(unseen=plant.unseen))
    rows: list[tuple[object, ...]] = []
    for unseen, title in ((False, "all seen"), (True, "**all unseen**")):
        rows += [
            (
                plant.parameter_set,
                plant.duty.replace("_", " "),
                plant.seed,
                table["method"].mode().sort()[0],
                *table.select(**SCORES).row(0),
            )
            for plant, table in zip(PLANTS, tables, strict=True)
            if plant.unseen == unseen
        ]
        whole = pl.concat(tables).filter(unseen=unseen)
        rows.append((title, "", "", "", *whole.select(**SCORES).row(0)))
    return [
        "## Plants made with PyBaMM (simulated)\n",
        "PyBaMM's single-particle model with electrolyte gives each rack's voltage and tested",
        "energy. We set the duty, the sensors' errors and the wear: lithium, both electrodes and",
        "resistance, at a pace that changes after the first year. There are 12 racks, each on its",
        "own converter, with one or two days of data every half year and group tests when new and",
        "a year on. They are scored a year after that, with one knee and one resistance fault.\n",
        "The estimator was shaped on the seen plants, and on about 80 more of the same parameter",
        "sets. The unseen ones were named before its last change, and scored once after it. They",
        "are the fourth such set, so their figures may be kind: each earlier set missed the aim of",
        "1.0 points on some plant, and is now among the seen, as the estimator was then changed",
        "with it in view. While unseen, seed 105 erred by 1.40 and seed 206 by 1.35.\n",
        "Every parameter set has seen plants, so the unseen ones test new wear, duty and sensors,",
        "and not a new cell. Marquis2019 is not used, as its true SOH rises when it loses lithium.",
        "The racks of a plant err together, so the share inside the intervals is less sure than",
        "their number suggests.\n",
        *_table(("parameter set", "duty", "seed", "method", *_SCORE_HEADINGS), rows),
    ]


def _plants(racks: pl.DataFrame) -> list[str]:
    kinds = racks.group_by("chemistry", "method").agg(pl.col("seed").n_unique(), **SCORES)
    whole = ("all", "", racks["seed"].n_unique(), *racks.select(**SCORES).row(0))
    by_curves = racks.filter(pl.col("method") != "calendar")
    knees, loose = (by_curves.filter(rack_id=rack) for rack in (KNEE_RACK, RESISTANCE_RACK))
    moved = (loose["rank"] - loose["twin_rank"]).abs().to_numpy()
    false_knees = by_curves.filter(pl.col("rack_id") != KNEE_RACK)["knee"]
    shift = (loose["soh_pct"] - loose["twin_pct"]).to_numpy()
    true_shift = (loose["true_pct"] - loose["twin_true"]).to_numpy()
    return [
        "## Seeded sandbox plants (simulated)\n",
        "Each has 3 groups of 4 racks on frequency response, trading or daily cycling, three days",
        "of data every half year, and group tests when new and a year on. It is scored a year",
        "after that. One rack has passed a knee, and another has gained 60 % resistance.\n",
        *_table(
            ("chemistry", "method", "plants", *_SCORE_HEADINGS),
            [*kinds.sort("chemistry", "method").rows(), whole],
        ),
        f"On the {len(knees)} plants whose curves tell racks apart:\n",
        f"- The knee was found on {knees['knee'].sum()}, and that rack ranked first on "
        f"{(knees['rank'] == 1).sum()}. {false_knees.sum()} of the {len(false_knees)} other racks "
        "were given a knee.",
        "- Against a twin plant without the resistance fault, that rack kept its exact place on "
        f"{np.sum(moved == 0)} and moved by at most {moved.max(initial=0)}. Its SOH moved by "
        f"{np.abs(shift).mean():.2f} points on average, and its true tested energy by "
        f"{np.abs(true_shift).mean():.2f}.\n",
        "Only the trading duty charges to full. LFP on the other two stays on the calendar, which",
        "**cannot see a knee in one rack**.\n",
    ]


def _cells(data: Path) -> list[str]:
    cells = load_cells(data)
    names = [cell.name for cell in cells]

    def row(title: str, errors: dict[str, float]) -> tuple[object, ...]:
        mean = float(np.mean(list(errors.values()))) if len(errors) == len(names) else None
        return (title, *map(errors.get, names), mean)

    inverse, fade, crossed = zip(*map(laboratory.correlations, cells), strict=True)
    correlations = [
        ("1/capacity", *(f"{r:.3f}" for r in inverse)),
        ("fade", *(f"{r:.3f}" for r in fade)),
        ("charges that cross the window", *crossed),
    ]
    titled = {"{}, {}-{} V".format(r.title, *r.windows_v): r for r in laboratory.RECIPES}
    published = [
        row(f"{title}; tested on {recipe.published}", laboratory.published_split(recipe, cells))
        for title, recipe in titled.items()
        if recipe.published
    ]
    left_out = [row(title, laboratory.cells_left_out(r, cells)) for title, r in titled.items()]
    ours = [
        row(name.replace("_", " "), errors) for name, errors in candidates_left_out(cells).items()
    ]
    headings = ("model", *names, "mean")
    return [
        "## Laboratory cells (measured)\n",
        "B0005-7: B. Saha and K. Goebel (2007), Battery Data Set, NASA Ames Prognostics Data",
        "Repository. CS2_35-37: CALCE Battery Research Group, University of Maryland.\n",
        *_table(("correlation of DSR[3.8-3.9 V] with", *names), correlations),
        "The other tables give RMSE in points of nominal capacity, down to 70 % of first",
        "capacity.\n",
        "### The published models, under their published splits\n",
        "These are the models of Alvarez-Monteserin and Sanz-Bobi (2022), fitted anew. A cycle",
        "counts only if its charge crosses the windows, which those of aged NASA cells do not.\n",
        *_table(headings, published),
        "### The same, with whole cells left out\n",
        "Each cell is predicted from the other two of its kind.\n",
        *_table(headings, left_out),
        "### Ours, with whole cells left out\n",
        "These see each charge from {} to {} V, and the first capacity of the cell".format(*SEEN_V),
        f"left out, which defines its 100 %. The estimator gets {TESTS_PER_CELL} tests of each",
        "other cell, and the learners up to 300 labelled cycles. Every cycle is scored. At one",
        "steady current the estimator cannot take resistance out, which is the likely reason",
        "that it trails on B0006.\n",
        *_table(headings, ours),
    ]
