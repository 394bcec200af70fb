"""What the parts of the verdict share."""

from typing import NamedTuple

import pandas as pd

from lgmm_ppl.report.findings import Findings
from lgmm_ppl.report.words import about, percent


class Part(NamedTuple):
    """One question that the verdict asks, with its answer."""

    lead: str  # its sentence in the headline, or empty
    question: str
    answer: str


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
