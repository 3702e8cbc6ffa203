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
    "extra-term": Meaning("extra", "The model has a term that was added in PyMC."),
    "unknown-origin": Meaning("origin", "Draws hold variables that the model lacks."),
    "no-sampler-statistics": Meaning("sampler", "Draws came without their divergences."),
    # Studies and the papers' analyses.
    # The command and the report.
}
