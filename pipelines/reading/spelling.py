"""How one file spells its numbers and dates."""

from collections.abc import Callable
from dataclasses import dataclass, field


class CellError(ValueError):
    """A cell cannot be read; whoever knows the file adds its name and line."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = int(row)


@dataclass
class Spelling:
    """What is known of a file's habits. They are decided per file, never per row."""

    date_order: str | None = None
    """"dmy" or "mdy", as the user gave it or the file has shown it."""
    decimal: str | None = None
    """The decimal mark, if the user gave it."""
    separator: str | None = None
    workbook: bool = False
    order_hint: str = "Write dates as 2024-01-31."
    decimal_hint: str = "Write it with a decimal point and no thousands separator."
    marks: set[str] = field(default_factory=set)
    """The decimal marks seen in numbers that can be read in one way only."""
    grouped: bool = False
    """Whether a number such as 1.234,5 has shown that points group thousands."""
    survey: Callable[[], None] | None = None
    """Looks through the rest of the file when the part at hand does not decide."""

    def look_further(self) -> None:
        survey, self.survey = self.survey, None
        if survey:
            survey()
