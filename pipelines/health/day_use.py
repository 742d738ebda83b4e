"""Why each rack-day was or was not used for the SOH, and what would make more of them count."""

import polars as pl

from models.indicators.curve import MIN_SWING, Shortfall
from pipelines.health.course import Course
from pipelines.health.curve_sets import is_flat
from pipelines.site import Site

USED = "used"
SCHEMA = pl.Schema({"rack_id": pl.String(), "reason": pl.String(), "days": pl.Int64()})
FULL_CHARGE, DEEP_CYCLE = "full_charge", "deep_cycle"

_SHORTFALLS = {
    Shortfall.FEW_SAMPLES: "too few measured samples lay between the gaps",
    Shortfall.SMALL_SWING: f"the charge moved by under {100 * MIN_SWING:g} % of the capacity",
    Shortfall.ONE_WAY: "the current ran one way only, and not as a long, steady charge",
    Shortfall.NO_FIT: "the voltage did not follow the counted charge",
}
_POOR_FIT = "the voltage fitted far worse than is usual at this site"
_OVERRULED = "the voltage curves do not follow the capacity tests"
_DSR_OVERRULED = "the DSR windows do not follow the capacity tests"
_FEW_WINDOWS = "its charges crossed too few of the usual DSR windows"
_FLAT = "the cells worked on a flat part of their voltage curve"
_NOT_FULL = "the cells stayed on a flat part of their voltage curve, with no full charge"
_NO_STEP = "the cells were charged full, but not cycled down to graphite's steps"
_NARROW = "its steady charges were too short, or at a rare current"
_UNLEARNED = "the champion model was fitted before such days were seen"
_NEEDS = {
    _NOT_FULL: FULL_CHARGE,
    **dict.fromkeys(
        (_NO_STEP, _FLAT, _NARROW, _FEW_WINDOWS, _SHORTFALLS[Shortfall.SMALL_SWING]), DEEP_CYCLE
    ),
}
_SET_ASIDE = {
    "no_voltage": "there was no good voltage",
    "no_current": "there was no good current",
    "voltage_unit": "the voltage was not that of this cell",
    "voltage_range": "the voltage was out of range",
    "current_range": "the current was out of range",
    "voltage_mismatch": "the rack's voltage and its mean cell voltage disagreed",
    "offline": "the rack was idle while its group worked",
    "voltage_stuck": "the voltage sensor was stuck",
    "current_stuck": "the current sensor was stuck",
    "clock_skew": "the clocks of voltage and current disagreed",
    "current_sign": "the current's sign was reversed",
    "spikes": "too many samples were spikes",
    "too_little": "too few minutes had both voltage and current",
}


def day_reasons(site: Site, course: Course) -> pl.DataFrame:
    """For each row of the course: `reason`, and `shortfall`, which leaves the BMS's SOC aside."""

    def has(name: str) -> pl.Expr:
        return pl.col(name).is_finite()

    def in_order(*cases: tuple[pl.Expr | bool, str]) -> list[pl.Expr]:
        return [pl.when(case).then(pl.lit(words)) for case, words in cases]

    model = course.model
    learned = {source.kind for source in model.evidence}
    words = {key.value: text for key, text in _SHORTFALLS.items()}
    of_the_fit = pl.col("shortfall").replace_strict(words, default=words[Shortfall.NO_FIT])
    if model.asked_for == "dsr":
        cases = in_order(("dsr" in model.overruled, _DSR_OVERRULED), (True, _FEW_WINDOWS))
    elif site.cell.chemistry == "lfp":
        unfit = pl.col("shortfall").is_in([Shortfall.FEW_SAMPLES.value, Shortfall.NO_FIT.value])
        cases = [
            pl.when(unfit & ~has("depth")).then(of_the_fit),
            *in_order(
                (~has("full_rise_v"), _NOT_FULL),
                (pl.col("poor_fit"), _POOR_FIT),
                (has("depth") & ("landmarks" in model.overruled), _OVERRULED),
                (has("depth") & ("landmarks" not in learned) & _after(course), _UNLEARNED),
                (True, _NO_STEP),
            ),
        ]
    else:
        # It takes every curve to tell, and matters only if one of them went unread.
        unread = course.rows.select((has("rms_v") & ~pl.col("read_from_voltage")).any()).item()
        cases = in_order(
            (pl.col("poor_fit"), _POOR_FIT),
            (has("rms_v") & ("electrode" in model.overruled), _OVERRULED),
            (has("rms_v") & (unread and is_flat(site, course.rows)), _FLAT),
            (has("rms_v"), _UNLEARNED),
            (has("steady_span") & ("window" in model.overruled), _OVERRULED),
            (has("steady_span"), _NARROW),
        )
        cases.append(of_the_fit)
    shortfall = pl.coalesce(*in_order((pl.col("read_from_voltage"), USED)), *cases)
    reason = pl.coalesce(*in_order((pl.col("read"), USED)), shortfall)
    return course.rows.select(reason=reason, shortfall=shortfall)


def count_days(valid: pl.DataFrame, set_aside: pl.DataFrame) -> pl.DataFrame:
    """The table `day_use`, from rack-days with a `reason` and from those with a `cause`."""
    cause = pl.col("cause")
    words = cause.replace_strict(_SET_ASIDE, default=cause.str.replace_all("_", " "))
    aside = set_aside.select("rack_id", reason=pl.lit("set aside because ") + words)
    counts = pl.concat([valid.select("rack_id", "reason"), aside]).group_by("rack_id", "reason")
    table = counts.agg(days=pl.len()).cast(SCHEMA)
    return table.sort("rack_id", "days", "reason", descending=[False, True, False])


def in_words(counts: pl.DataFrame) -> str:
    """The two commonest reasons for which one rack's days were not used."""
    unused = counts.filter(pl.col("reason") != USED).head(2).select("reason", "days").rows()
    total = counts["days"].sum()
    return ", and ".join(f"on {days} of {total} days {_clause(why)}" for why, days in unused)


def commonest_shortfall(site: Site, course: Course) -> str:
    reasons = day_reasons(site, course)["shortfall"].filter(course.rows["has_data"])
    return f"on most days {reasons.mode().sort()[0]}"


def need_of(shortfalls: pl.Series) -> str:
    """The cheapest thing that would make a rack's days count; empty if no duty would."""
    counts = shortfalls.value_counts().sort("count", "shortfall", descending=True)
    needs = [_NEEDS.get(reason, "") for reason in counts["shortfall"]]
    # Where full charges have not helped, another will not.
    return DEEP_CYCLE if _NO_STEP in counts["shortfall"] else next(iter(needs), "")


def _clause(reason: str) -> str:
    return f"it was {reason}" if reason.startswith("set aside") else reason


def _after(course: Course) -> pl.Expr:
    return pl.col("date") > course.model.data_end
