"""What the parts of the verdict share."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from lgmm_ppl.report.findings import Findings
from lgmm_ppl.report.words import about, label, percent

MOST_IN_A_ROW = 3  # names, on each side


class Named(NamedTuple):
    """A centre, or one of its units, that a rule picks out."""

    center: object  # as it is shown
    text: str
    direction: str
    detail: str = ""  # its result


class Row(NamedTuple):
    """An answer at a glance, for the first screen."""

    heading: str
    named: Sequence[Named] = ()  # the clearest first
    otherwise: str = "none"  # what is said if nobody is named
    section: str = "centers"  # of the page, where the rest are

    def by_direction(self) -> dict[str, list[Named]]:
        """Worse first."""
        directions = sorted({each.direction for each in self.named}, key=lambda side: side in ("better", "lower"))
        return {side: [each for each in self.named if each.direction == side] for side in directions}

    def __str__(self) -> str:
        parts = []
        for side, named in self.by_direction().items():
            first = ", ".join(each.text for each in named[:MOST_IN_A_ROW])
            more = f" and {len(named) - MOST_IN_A_ROW:,} more" if len(named) > MOST_IN_A_ROW else ""
            parts.append(f"{len(named):,} {side} ({first}{more})")
        return f"{self.heading}: {'; '.join(parts) or self.otherwise}"


class Part(NamedTuple):
    """One question that the verdict asks, with its answer."""

    row: Row | None
    question: str
    answer: str


def named_by(directions: pd.Series) -> list[Named]:
    """From the directions of some centres, in their order."""
    kind = str(directions.index.name)
    return [Named(center, label(center, kind), side) for center, side in directions.items()]


def error_rate(found: Findings, errors: pd.Series) -> str:
    """Of flags from the step-up rule, given each one's chance of being false."""
    text = f"The false discovery rate is held to {percent(found.settings['fdr'])}"
    if found.draws:
        text += f", and the expected number of false flags here is {about(errors.sum())}."
    else:
        text += ", provided that the estimated parameters are the true ones."
    if weak := int((errors > 0.5).sum()):
        verb = "is" if weak == 1 else "are"
        text += f" That rate is an average: {weak:,} of the flags {verb} more likely false than true."
    return text
