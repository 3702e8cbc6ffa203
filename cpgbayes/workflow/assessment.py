"""An index in the form that a stock assessment reads."""

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError, check_count, listing


def stock_synthesis(index: pd.DataFrame, fleet: int = 1, month: float = 7) -> pd.DataFrame:
    """Return an index as rows for the data file of Stock Synthesis.

    Parameters
    ----------
    index : pandas.DataFrame
        From `Fit.index`, by year.
    fleet : int, default 1
    month : float, default 7

    Returns
    -------
    pandas.DataFrame
        ``year``, ``month``, ``fleet``, ``obs``, and ``se_log``, which is sqrt(log(1 + cv²)).
        ``to_string(index=False, header=False)`` gives the lines to paste.
    """
    if not isinstance(index, pd.DataFrame) or not {"estimate", "cv"} <= set(index.columns):
        raise InputError("Pass the table that Fit.index returns.")
    if index.index.nlevels > 1:
        raise InputError("This index has a series per stratum. Pass one, as in index.loc['north'].")
    years = pd.to_numeric(index.index.to_series(), errors="coerce").to_numpy(float)
    if (odd := ~(years % 1 == 0)).any():
        raise InputError(f"Stock Synthesis needs whole years, not {listing(index.index[odd])}.")
    if not (isinstance(month, int | float) and 1 <= month < 13):
        raise InputError(f"`month` must be from 1 up to 13, not {month!r}.")
    values = index[["estimate", "cv"]].to_numpy()
    if (unusable := ~(np.isfinite(values) & (values > [0, 1e-8])).all(axis=1)).any():
        raise InputError(
            f"The index has no positive value and error in {listing(index.index[unusable])}. For a "
            "base year, export the absolute index; for a year of zeros, use fit('nuts')."
        )
    columns = {
        "year": years.astype(int),
        "month": month,
        "fleet": check_count("fleet", fleet),
        "obs": values[:, 0],
        "se_log": np.sqrt(np.log1p(values[:, 1] ** 2)),
    }
    return pd.DataFrame(columns)
