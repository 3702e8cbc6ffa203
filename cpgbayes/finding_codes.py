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
    "misfit": Meaning("predictive", "Data simulated from the fit are clearly unlike the real."),
    "misfit-unchecked": Meaning("predictive", "The predictive check could not be made."),
    "neighbours-alike": Meaning("mesh", "Nearby residuals are alike: the mesh may be too coarse."),
    "profile-gap": Meaning("convergence", "A profile's fit did not converge at some values."),
    # Indices.
    # Comparisons and refits.
    "score-unreliable": Meaning("comparison", "A posterior that is ranked did not converge."),
    "high-pareto-k": Meaning("comparison", "Some rows sway a fit too much for LOO to score them."),
    "fold-failed": Meaning("comparison", "A fold of a cross-validation could not be fitted."),
    "rows-unscored": Meaning("comparison", "The other folds set no bound on a held-out row."),
    "step-failed": Meaning("comparison", "A step of a step plot could not be fitted."),
    "peel-failed": Meaning("retrospective", "A peel could not be fitted."),
    "peel-left-out": Meaning("retrospective", "A peel's last year has no index for Mohn's rho."),
    "index-depends-on-mesh": Meaning("mesh", "A finer mesh moves the index by a standard error."),
    "no-finer-mesh": Meaning("mesh", "No finer mesh gave an index to compare."),
    "mesh-refit-failed": Meaning("mesh", "The fit on another mesh failed."),
    # PyMC and saved fits.
    # Studies and the papers' analyses.
    # The command and the report.
}
