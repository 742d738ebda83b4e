"""What a reviewer reads about a version: its model card, and what its plots show."""

import re
from collections.abc import Mapping

import numpy as np

from models import splines
from models.soh.electrodes import NEGATIVE_KNOT, POSITIVE_KNOT, Electrodes
from pipelines.health.course import Course, surprise_in_words
from pipelines.health.history import calibrate_if_possible, daily_health
from pipelines.health.model import HealthModel, later_labels
from pipelines.health.sources import KINDS
from pipelines.site import Site
from pipelines.stages.train.compare import Errors
from pipelines.stages.train.plots import Line, Plots


def error_table(errors: Errors) -> list[str]:
    """Markdown lines: a row for each candidate and a column for each split."""
    names = list(dict.fromkeys(name for split in errors.values() for name in split))
    lines = ["| candidate | " + " | ".join(errors) + " |", "|---" * (len(errors) + 1) + "|"]
    for name in names:
        cells = (f"{split[name]:.2f}" if name in split else "-" for split in errors.values())
        lines.append(f"| {name} | " + " | ".join(cells) + " |")
    return [line.replace("_", " ") for line in lines]


def write_card(site: Site, course: Course, errors: Errors, tags: Mapping[str, str]) -> str:
    model, calibrated = course.model, calibrate_if_possible(course, course.model.labels)
    kinds = dict.fromkeys(source.kind for source in model.evidence)
    method = "; ".join(KINDS[kind].words for kind in kinds)
    method = method or f"the trend of the capacity tests alone, as {model.why_no_curves}"
    name = re.sub(r"([^\w ])", r"\\\1", " ".join(site.name.split()))
    lines = [
        f"# SOH model of {name}",
        "",
        "It estimates each rack's capacity against its first test, with a 90 % interval, to rank "
        "racks for maintenance. It is no safety function, and no warranty measurement.",
        "",
        f"- Method: {method}.",
        f"- Data: {'simulated' if site.simulated else 'as the historian gave them'}, "
        f"{model.data_start} to {model.data_end}, {course.rows['has_data'].sum():,} rack-days.",
        f"- Capacity tests: {len(model.labels)}, of which "
        f"{len(later_labels(model.labels))} measure fade.",
        f"- Review: {tags['review']}; {tags['review_reason']}.",
        f"- Data hash `{tags['data_hash']}`, site file SHA-256 `{tags['site_sha256']}`.",
    ]
    for n, source in enumerate(model.evidence if calibrated else ()):
        assert calibrated
        lines.append(
            f"- `{source.kind}`: {100 * course.weights[:, n].mean():.0f} % of the weight, and "
            f"{calibrated.calibration.gains[n]:.2f} points of SOH per point of index (ideally 1)."
        )
    for signature in (source.signature for source in model.evidence if source.signature):
        voltage = "the voltage freed of resistance" if signature.freed else "the measured voltage"
        lows = ", ".join(map(str, signature.lows_mv))
        lines.append(f"- DSRv is taken on {voltage}, in the 25 mV windows from {lows} mV.")
    if model.overruled:
        lines.append(f"- Not borne out by the tests, and left out: {', '.join(model.overruled)}.")
    for label, gap in calibrated.surprises.items() if calibrated else ():
        lines.append(f"- Surprising: {surprise_in_words(label, gap)}.")
    lines += ["", "## Mean absolute error on tests left out, in points", ""]
    lines += error_table(errors) if errors else ["No asset has a second test, so none is known."]
    lines += [
        "",
        "## Limits",
        "",
        "- A test of a group checks the mean of its racks, not how they differ.",
        "- The interval widens with the fade since the last test.",
        "- A slow drift of a current sensor's gain reads as fade.",
        *_spare_lithium(model),
        "- Loading this model needs bess-health installed; it holds JSON and no pickle.",
    ]
    return "\n".join(lines) + "\n"


def _spare_lithium(model: HealthModel) -> list[str]:
    """What the electrode index assumes of the end of discharge, which service seldom reaches."""
    lines = []
    for source in (source for source in model.evidence if source.kind == "electrode"):
        line = "- Lost lithium costs capacity only once any spare lithium is used up. "
        if source.spare is None:
            line += "No two tests span the data, so the cells are taken to have none."
        elif chance := sum(chance for _, chance in source.spare):
            line += f"The tests put the chance of a spare at {100 * chance:.0f} %. "
            line += "All of them were asked, so the errors above may be too kind."
        else:
            line += "The tests suggest that the cells have none."
        lines.append(line)
    return lines


def plots_of(course: Course) -> Plots:
    model = course.model
    daily = daily_health(course, model.labels, calibrate_if_possible(course, model.labels))
    column = "soh_pct" if daily["soh_pct"].count() else "loss_pct"
    lives, tests = daily.filter("has_data").partition_by("life"), later_labels(model.labels)
    return Plots(
        [(life["date"].to_numpy(), life[column].to_numpy()) for life in lives[:250]],
        "SOH (%)" if column == "soh_pct" else "ageing index",
        (np.array([label.date for label in tests]), np.array(list(tests.values()))),
        _slopes(model.electrodes.arrays()) if model.electrodes else None,
    )


def _slopes(fitted: Electrodes) -> tuple[Line, Line]:
    u = np.linspace(-0.8, 0.8, 400)
    positive, p_slope = splines.evaluate(fitted.positive_v, (u + 1) / POSITIVE_KNOT - 1)
    w = u - fitted.centre[2]
    negative, n_slope = splines.evaluate(fitted.negative_v, (w + 1) / NEGATIVE_KNOT - 1)
    volts = positive + negative
    seen = (volts >= fitted.seen_v[0]) & (volts <= fitted.seen_v[1])
    volts = volts[seen]
    return (volts, p_slope[seen] / POSITIVE_KNOT), (volts, n_slope[seen] / NEGATIVE_KNOT)
