"""Taylor's power law between the means and variances of groups, a first look at p (Smyth 1996)."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from cpgbayes.analysis.describe import described
from cpgbayes.errors import InputError, listing
from cpgbayes.findings import warn
from cpgbayes.formulas import numeric_column, select_rows
from cpgbayes.inference.result import LEVEL


def taylor(data: pd.DataFrame, response: str, by: str | list[str]) -> pd.DataFrame:
    """Fit variance = phi * mean ** p to groups, by least squares on the logs.

    Parameters
    ----------
    data : pandas.DataFrame
    response : str
    by : str or list of str
        The columns that define the groups. Effort should be about equal within a group.

    Returns
    -------
    pandas.DataFrame
        By group: ``records``, ``mean``, ``variance`` and the ``fitted`` variance. ``attrs`` holds
        the ``slope``, its ``se``, ``lower`` and ``upper``, and ``phi``.
    """
    groups = [by] if isinstance(by, str) else list(by)
    rows = select_rows(data, [response, *groups])
    values = pd.Series(numeric_column(rows, response), rows.index)
    table = values.groupby([rows[name] for name in groups], observed=True).agg(
        ["size", "mean", "var"]
    )
    table.columns = ["records", "mean", "variance"]
    usable = (table["mean"] > 0) & (table["variance"] > 0)
    x, y = np.log(table.loc[usable, ["mean", "variance"]].to_numpy()).T
    if len(x) < 3 or np.ptp(x) == 0:
        raise InputError(
            "Taylor's law needs three groups or more with different positive means, each with "
            f"some variance; {listing(groups)} gives {len(x)}."
        )
    if not usable.all():
        warn(f"Left out groups with no positive mean or variance: {listing(table.index[~usable])}.")
    slope, intercept = np.polyfit(x, y, 1)
    scatter = np.sum((y - intercept - slope * x) ** 2) / (len(x) - 2)
    se = np.sqrt(scatter / np.sum((x - x.mean()) ** 2))
    reach = stdtrit(len(x) - 2, (1 + LEVEL) / 2) * se
    table["fitted"] = np.exp(intercept) * table["mean"].where(usable) ** slope
    line = {"slope": slope, "se": se, "lower": slope - reach, "upper": slope + reach}
    words = (
        f"Variance = {np.exp(intercept):.4g} * mean ^ {slope:.3f} over {len(x):,} groups; the "
        f"slope's 95% interval is {line['lower']:.2f} to {line['upper']:.2f}."
    )
    numbers = {name: float(value) for name, value in {**line, "phi": np.exp(intercept)}.items()}
    return described(table, words, **numbers)
