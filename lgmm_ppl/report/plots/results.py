"""An analysis, a fit and a posterior, seen alike by the plots."""

import numpy as np
import pandas as pd

from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.view import View, view_of
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.report.findings import Findings, is_named, naming_rules
from lgmm_ppl.report.words import Noun, noun_of
from lgmm_ppl.screening.directions import direction_words

Result = Findings | Fit | Draws


def view_in(result: Result) -> View:
    return result.view if isinstance(result, Findings) else view_of(result)


def word_of(result: Result) -> Noun:
    return noun_of(view_in(result).centers.index.name)


def flags_of(result: Result) -> pd.DataFrame | None:
    """The centres that an analysis names. A bare fit or posterior names none."""
    if not isinstance(result, Findings):
        return None
    words = result.centers[[f"{rule}direction" for rule in naming_rules(result)]]
    is_higher = (words == direction_words(result.settings["higher_is"])[1]).any(axis=1)
    word = np.array(direction_words(result.settings["higher_is"]))[is_higher.to_numpy(int)]
    return pd.DataFrame({"flagged": is_named(result), "is_higher": is_higher, "word": word})
