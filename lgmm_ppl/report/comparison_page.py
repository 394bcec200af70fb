"""sensitivity.html, and the tables beside it."""

from collections.abc import Mapping
from functools import partial

from lgmm_ppl.report.comparison import Comparison, flags, grade_changes, headline, not_applying_sentence
from lgmm_ppl.report.export import to_csv
from lgmm_ppl.report.verdict.parts import caveat

_TABLES = ("fits", "tests", "coefficients", "mixture", "centers", "agreement")


def output_files(study: Comparison) -> Mapping[str, str]:
    from lgmm_ppl.report import figures, page, plots  # Matplotlib is slow to import, and only this needs it

    grid = None
    if study.centers["flagged"].any():
        grid = figures.image(partial(plots.sensitivity_grid, study), (9, 3.7))
    html = page.template("sensitivity.html").render(
        study=study,
        headline=headline(study),
        flags=flags(study),
        not_applying=not_applying_sentence(study),
        caveat=caveat(study.noun),
        tests=study.tests.reset_index("components"),
        coefficients=study.coefficients["estimate"].unstack("alternative", sort=False),
        slopes=study.coefficients["average_slope"].unstack("alternative", sort=False),
        grades=grade_changes(study),
        mixture=study.mixture[["weight", "mean", "sd"]].reset_index("component"),
        estimates=figures.image(partial(plots.sensitivity_estimates, study), (9, 6)),
        grid=grid,
    )
    return {"sensitivity.html": html} | {f"sensitivity-{name}.csv": to_csv(getattr(study, name)) for name in _TABLES}
