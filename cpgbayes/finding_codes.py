"""The code of every finding. Users filter on them, so a code is never renamed or reused."""

from typing import NamedTuple


class Meaning(NamedTuple):
    """The group to which a code belongs, and what it means in a line."""

    topic: str
    summary: str


CODES: dict[str, Meaning] = {
    # Reading a file.
    # Building a model.
    # Predictions and plots.
    # Quick fits.
    "not-converged": Meaning("convergence", "The search stopped short of a maximum."),
    "local-maximum": Meaning("convergence", "A profile found a higher likelihood elsewhere."),
    "second-mode": Meaning("modes", "Other values explain the data nearly as well."),
    "too-many-parameters": Meaning("size", "There are under three rows for each parameter."),
    "separation": Meaning("separation", "The likelihood sets no bound on a coefficient."),
    "parameter-at-limit": Meaning("limit", "A family's parameter ran to the end of its range."),
    "barely-determined": Meaning("approximation", "A family's parameter is hardly known."),
    "undetermined-term": Meaning("boundary", "The data say nothing about a term's parameter."),
    "sd-at-zero": Meaning("boundary", "A term's standard deviation is estimated at zero."),
    "sd-near-zero": Meaning("boundary", "A standard deviation is within two errors of zero."),
    "singular-covariance": Meaning("boundary", "Two effects of a term are perfectly correlated."),
    "dependence-at-limit": Meaning("boundary", "A range, rho or anisotropy ran to its limit."),
    "no-correlation-in-time": Meaning("boundary", "A correlation fades between observed times."),
    # Families.
    # Random terms.
    # Expectation propagation.
    # NUTS.
    # RLOL and RDLOL.
    # Checks of a fit.
    # Indices.
    # Comparisons and refits.
    # PyMC and saved fits.
    # Studies and the papers' analyses.
    "unsurveyed-years-omitted": Meaning("assessment", "Stock Synthesis rows omit predictions."),
    "relative-index-exported": Meaning("assessment", "Stock Synthesis rows are of a ratio."),
    "fits-failed": Meaning("many fits", "Some of several fits failed."),
    "fits-unsaved": Meaning("many fits", "Some of several fits could not be saved."),
    "fits-doubtful": Meaning("many fits", "Some of several fits have warnings."),
    "link-power-failed": Meaning("many fits", "A profile lacks the fits at some link powers."),
    "groups-omitted": Meaning("data", "Taylor's law leaves out groups that do not vary."),
    "no-zeros-to-compare": Meaning("data", "The table has no zeros to believe or set aside."),
    # The command and the report.
    "simulated-data": Meaning("data", "The table is simulated."),
    "rows-selected": Meaning("data", "Only the rows that pass a test are used."),
    "grid-projection-assumed": Meaning("data", "A grid's X and Y are taken as they stand."),
    "folder-not-locked": Meaning("output", "Another command could write to the same folder."),
    "output-missing": Meaning("output", "A table that was asked for could not be made."),
    "section-incomplete": Meaning("output", "Part of a section of the report could not be made."),
    "zero-years-omitted": Meaning("assessment", "Stock Synthesis rows omit an index of zero."),
    "intervals-unchecked": Meaning("approximation", "No posterior was set beside a quick fit."),
    "analysis-failed": Meaning("comparison", "One of several families or responses failed."),
    "families-unranked": Meaning("comparison", "A family has no score that compares."),
    "ranking-unreliable": Meaning("comparison", "LOO cannot score some rows of a family."),
    "rival-not-comparable": Meaning("comparison", "A rival's likelihood does not compare."),
}
