"""Where a quick fit and the posterior disagree."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.errors import InputError, listing
from cpgbayes.fit import Fit

SHIFT_LIMIT = 0.5
RATIO_LIMITS = (0.8, 1.25)


def compare_uncertainty(quick: Fit, posterior: Fit) -> pd.DataFrame:
    """Compare a quick fit with the posterior, parameter by parameter."""
    if posterior.method != "nuts" or quick.method == "nuts":
        raise InputError(
            "compare_uncertainty takes a quick fit, then a NUTS fit of the same model."
        )
    a, b = quick.summary(), posterior.summary()
    if not a.index.equals(b.index) or not np.array_equal(quick.structure.y, posterior.structure.y):
        raise InputError("The two fits are of different models or data.")
    columns = ["estimate", "lower", "upper"]
    table = pd.concat(
        [a[columns].add_prefix("quick_"), b[columns].add_prefix("posterior_")], axis=1
    )
    table["shift"] = (a["estimate"] - b["estimate"]) / b["se"]
    table["sd_ratio"] = a["se"] / b["se"]
    table["agrees"] = (table["shift"].abs() <= SHIFT_LIMIT) & table["sd_ratio"].between(
        *RATIO_LIMITS
    )
    names = table.index[~table["agrees"]]
    return described(
        table, f"The fits disagree on {listing(names)}." if len(names) else "The fits agree."
    )
