"""Taylor's power law between the means and variances of groups, a first look at p (Smyth 1996)."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from cpgbayes.analysis.describe import described
from cpgbayes.errors import InputError, listing
from cpgbayes.findings import note, warn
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

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> table = cpg.taylor(cpg.datasets.longline(), "catch_kg", "stratum")
    >>> 1 < table.attrs["slope"] < 2
    True
    """
    groups = [by] if isinstance(by, str) else list(by)
    rows = select_rows(data, [response, *groups])
    values = pd.Series(numeric_column(rows, response), rows.index)
    grouped = values.groupby([rows[name] for name in groups], observed=True)
    table = grouped.agg(records="size", mean="mean", variance="var")

    is_usable = (table["mean"] > 0) & (table["variance"] > 0)
    log_mean, log_variance = np.log(table.loc[is_usable, ["mean", "variance"]].to_numpy()).T
    count = len(log_mean)
    if count < 3 or np.ptp(log_mean) == 0:
        raise InputError(
            "Taylor's law needs three groups or more with different positive means, each with "
            f"some variance; {listing(groups)} gives {count}."
        )
    if not is_usable.all():
        omitted = table.index[~is_usable]
        message = (
            f"Left out groups with no positive mean or variance: {listing(omitted)}. The slope "
            "is that of the others."
        )
        warn(note("groups-omitted", message, groups=omitted))

    slope, intercept = np.polyfit(log_mean, log_variance, 1)
    residual_variance = np.sum((log_variance - intercept - slope * log_mean) ** 2) / (count - 2)
    se = np.sqrt(residual_variance / np.sum((log_mean - log_mean.mean()) ** 2))
    half_width = stdtrit(count - 2, (1 + LEVEL) / 2) * se
    lower = float(slope - half_width)
    upper = float(slope + half_width)
    phi = float(np.exp(intercept))
    table["fitted"] = phi * table["mean"].where(is_usable) ** slope
    description = (
        f"Variance = {phi:.4g} * mean ^ {slope:.3f} over {count:,} groups; the slope's 95% "
        f"interval is {lower:.2f} to {upper:.2f}."
    )
    return described(
        table, description, slope=float(slope), se=float(se), lower=lower, upper=upper, phi=phi
    )
