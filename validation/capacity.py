"""Capacity tests that cannot be right."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from datetime import date, timedelta
from typing import NamedTuple

_SHARE_OF_RATING = (0.2, 1.4)
# Metering error and recovery after a rest each give a few per cent, not this much.
_LARGEST_GAIN = 0.10
_BEFORE_COMMISSIONING = timedelta(days=730)


class Measured(NamedTuple):
    series: Hashable
    """Equal for tests of the same hardware."""
    day: date
    share: float
    """The result over the rating of what was tested."""


def implausible_tests(tests: Sequence[Measured], commissioned: date, today: date) -> dict[int, str]:
    """The cause, by position, for each test that should not be used.

    A steep fall that lasts is believed: it is what the product is there to find.
    """
    causes = {}
    series = defaultdict(list)
    for n, test in sorted(enumerate(tests), key=lambda pair: pair[1].day):
        if not _SHARE_OF_RATING[0] <= test.share <= _SHARE_OF_RATING[1]:
            causes[n] = f"it is {test.share:.1%} of the rated capacity; check its unit and asset"
        elif not commissioned - _BEFORE_COMMISSIONING <= test.day <= today + timedelta(days=1):
            causes[n] = "its date is in the future or years before commissioning"
        else:
            series[test.series].append(n)
    for members in series.values():
        # A low first test would otherwise condemn all the sound ones after it.
        first, *later = (tests[n].share for n in members[:3])
        if len(later) == 2 and min(later) > first * (1 + _LARGEST_GAIN):
            causes[members.pop(0)] = f"the next two tests are {min(later) / first - 1:.0%} higher"
        kept: list[int] = []
        for n in members:
            gain = tests[n].share / tests[kept[-1]].share - 1 if kept else 0.0
            if gain <= _LARGEST_GAIN:
                kept.append(n)
            elif len(kept) > 1 and tests[n].share <= tests[kept[-2]].share * 1.02:
                causes[kept[-1]] = f"the next test, of {tests[n].day}, is {gain:.0%} higher again"
                kept[-1] = n
            else:
                causes[n] = f"it is {gain:.0%} above the test of {tests[kept[-1]].day}"
    return causes
