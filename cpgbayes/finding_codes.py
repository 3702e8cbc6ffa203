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
    # The command and the report.
}
