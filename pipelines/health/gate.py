"""The gate between a challenger and the champion: errors on the same tests, each left out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipelines.health.course import Course, surprise_in_words
from pipelines.health.model import Label, later_labels


@dataclass(frozen=True)
class Verdict:
    passed: bool
    reason: str


def score_tests(course: Course, labels: tuple[Label, ...]) -> dict[Label, float]:
    """A model's error on each test that measures fade. None is predicted from itself."""
    model, asked = course.model, list(later_labels(labels))
    if not model.labels or not asked:
        return {}
    errors = np.abs(course.errors(model.labels, asked))
    if model.learned:
        # The learner has seen these tests, so leaving one out of the calibration hides nothing.
        errors = np.maximum(errors, model.learned.held_out_error)
    return dict(zip(asked, errors.tolist(), strict=True))


def judge_challenger(
    challenger: Course, champion: Course, standing: dict[Label, float], tolerance_pct: float
) -> Verdict:
    """`standing` is the champion's `score_tests` on the challenger's tests."""
    new, old = challenger.model, champion.model
    if old.labels and not new.labels:
        return Verdict(False, "it has no capacity test, and the champion has")
    if new.method == "calendar" and old.method != "calendar":
        return Verdict(False, f"it no longer tells racks apart, as {new.why_no_curves}")
    for label, gap in challenger.tie(new.labels).surprises.items() if new.labels else ():
        if label not in old.labels:
            return Verdict(False, surprise_in_words(label, gap))
    errors = score_tests(challenger, new.labels)
    shared = [label for label in errors if label in standing]
    # A bad new test misleads the challenger about the tests that both have seen.
    trusted = [label for label in shared if label in old.labels]
    said = "there is no later capacity test on which to compare it with the champion"
    for tests, which in ((trusted, "that both were fitted to"), (shared, "in all")):
        if tests:
            own, other = _mean(errors, tests), _mean(standing, tests)
            said = (
                f"its error is {own:.2f} points and the champion's {other:.2f}, "
                f"on {len(tests)} tests {which}"
            )
            if own > other + tolerance_pct:
                return Verdict(False, said)
    return Verdict(True, said)


def _mean(errors: dict[Label, float], tests: Sequence[Label]) -> float:
    return float(np.mean([errors[label] for label in tests]))
