"""The section of a report on age or length compositions."""

import pandas as pd

from cpgbayes.analysis.describe import plain_labels
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.result import LEVEL
from cpgbayes.plots.compositions import MOST_PANELS, bubble_plot, share_plot
from cpgbayes.reporting.blocks import Blocks, figure, table
from cpgbayes.reporting.fitted_analysis import FittedAnalysis

# Fewer years than this show no cohorts.
_FEWEST_FOR_BUBBLES = 3
# More categories than this do not fit across a page.
_MOST_COLUMNS = 16


def composition(analysis: FittedAnalysis) -> Blocks:
    """Each year's shares and sample size."""
    if not analysis.compositions:
        return
    main = analysis.compositions[0]
    columns = list(main.columns)
    names = " and ".join(columns)
    tables = {
        fit.label: each.table(LEVEL)
        for fit, each in zip(analysis.fits, analysis.compositions, strict=True)
    }
    rows = tables[analysis.main.label]
    count = len(main.sample_sizes)
    if count <= MOST_PANELS:
        yield figure(share_plot(tables, columns), main.meaning)
    if count >= _FEWEST_FOR_BUBBLES:
        caption = (
            f"The same shares as areas; {analysis.main.label}. A strong cohort shows as large "
            "circles that climb from one year to the next."
        )
        yield figure(bubble_plot(rows, columns), caption)

    caption = (
        f"The percentage of each {names}; {analysis.main.label}. The sample size is that of a "
        "random sample of fish that would give the shares as precisely. It leaves out any error "
        "in ageing or measuring, so an assessment should take it as an upper limit."
    )
    compositions = rows.index.droplevel(columns).unique()
    categories = plain_labels(rows.index.droplevel(list(compositions.names)).unique())
    percentages = pd.DataFrame(
        100 * rows["estimate"].to_numpy().reshape(count, -1),
        compositions,
        [level_label(category) for category in categories],
    )
    as_text = percentages.map(lambda value: "–" if pd.isna(value) else f"{value:.1f}")
    for start in range(0, len(categories), _MOST_COLUMNS):
        part = as_text.iloc[:, start : start + _MOST_COLUMNS].copy()
        part.insert(0, "sample_size", main.sample_sizes)
        yield table(part, caption if start == 0 else f"The percentage of each {names}, continued.")
