"""An index in the form that a stock assessment reads."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError, check_count, listing
from cpgbayes.findings import note, warn, warning

# A base year's cv is zero but for rounding.
_LEAST_CV = 1e-8


class SignificantFrame(pd.DataFrame):
    """A DataFrame that prints significant digits, so that a small index does not become 0."""

    @property
    def _constructor(self) -> type["SignificantFrame"]:
        return SignificantFrame

    def to_string(self, *arguments: Any, **options: Any) -> Any:
        """Return the table as text, to seven significant digits unless told otherwise."""
        options["float_format"] = options.get("float_format") or "{:.7g}".format
        return super().to_string(*arguments, **options)


def stock_synthesis(index: pd.DataFrame, fleet: int = 1, month: float = 7) -> pd.DataFrame:
    """Return an index as rows for the data file of Stock Synthesis.

    Parameters
    ----------
    index : pandas.DataFrame
        From `Fit.index`, by year and without ``relative``.
    fleet : int, default 1
    month : float, default 7
        From 1 up to 13. Stock Synthesis reads 1000 more, such as 1007, as that month too.

    Returns
    -------
    pandas.DataFrame
        ``year``, ``month``, ``fleet``, ``obs`` and ``se_log``. Stock Synthesis takes the index to
        be lognormal, so these are its median and the standard deviation of its log.
        ``to_string(index=False, header=False)`` gives the lines to paste.

    Warns
    -----
    FitWarning
        Naming the years without a survey, which are predictions, and those that are not
        estimable. Both are left out.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline(hauls=300, years=3)
    >>> fit = cpg.glmm("catch_kg ~ C(year) + offset(log(hooks))", hauls).fit("mle")
    >>> list(cpg.stock_synthesis(fit.index("year"), fleet=2))
    ['year', 'month', 'fleet', 'obs', 'se_log']
    """
    if isinstance(index, pd.DataFrame) and "sample_size" in index.columns:
        raise InputError("This is a composition: give it to stock_synthesis_composition.")
    if not isinstance(index, pd.DataFrame) or not {"estimate", "cv"} <= set(index.columns):
        raise InputError("Pass the table that Fit.index returns.")
    if index.attrs.get("prior"):
        raise InputError(
            "This index is from fit('prior'), which has not seen the data, so an assessment must "
            "not take it for an observation. Export that of another fit."
        )
    if index.index.nlevels > 1:
        raise InputError("This index has a series per stratum. Pass one, as in index.loc['north'].")
    years = whole_years(index.index)
    check_month(month)

    is_observation = surveyed_rows(index, index.index) & _estimable_rows(index)
    index = index[is_observation]
    years = years[is_observation]
    _check_values(index)
    median, sd_of_log = _lognormal(index)
    columns = {
        "year": years.astype(int),
        "month": month,
        "fleet": check_count("fleet", fleet),
        "obs": median,
        "se_log": sd_of_log,
    }
    return SignificantFrame(columns)


def whole_years(labels: pd.Index) -> np.ndarray:
    """Return labels as numbers, and refuse those that are not whole."""
    years = pd.to_numeric(labels.to_series(), errors="coerce").to_numpy(float)
    is_whole = years % 1 == 0
    if not is_whole.all():
        raise InputError(f"Stock Synthesis needs whole years, not {listing(labels[~is_whole])}.")
    return years


def surveyed_rows(table: pd.DataFrame, years: pd.Index) -> np.ndarray:
    """Return which of a table's `years` are observations, and say so if some are not."""
    unsurveyed = pd.to_numeric(pd.Series(table.attrs.get("unsurveyed", [])), errors="coerce")
    is_prediction = np.isin(whole_years(years), unsurveyed)
    if is_prediction.all():
        raise InputError("None of these years had a survey, so there is no observation to write.")
    if is_prediction.any():
        omitted = years[is_prediction]
        message = (
            f"The Stock Synthesis rows leave out {listing(omitted, most=12)}, which had no survey. "
            "Any value there is a prediction, which an assessment would take for an observation."
        )
        warn(note("unsurveyed-years-omitted", message, levels=omitted))
    return ~is_prediction


def _estimable_rows(index: pd.DataFrame) -> np.ndarray:
    """Return which years the model can estimate, and warn if some are left out."""
    is_arbitrary = index.index.isin(index.attrs.get("not_estimable", []))
    if is_arbitrary.any():
        omitted = index.index[is_arbitrary]
        message = (
            f"The Stock Synthesis rows leave out {listing(omitted, most=12)}, where the index is "
            "not estimable, so its value is arbitrary."
        )
        advice = "Change the model as the index's own warning says."
        warn(warning("not-estimable", message, advice, levels=omitted))
    return ~is_arbitrary


def _check_values(index: pd.DataFrame) -> None:
    values = index[["estimate", "cv"]].to_numpy()
    is_usable = (np.isfinite(values) & (values > [0, _LEAST_CV])).all(axis=1)
    if not is_usable.all():
        raise InputError(
            f"The index has no positive value and error in {listing(index.index[~is_usable])}. "
            "For a base year, export the absolute index; for a year of zeros, drop its row or use "
            "fit('nuts')."
        )
    if index.attrs.get("relative"):
        message = (
            "This index is relative, so its errors leave out what the years share and are not "
            "those that an assessment expects."
        )
        warn(warning("relative-index-exported", message, "Export the index without `relative`."))


def check_month(month: float) -> None:
    """Refuse a month that Stock Synthesis would not read."""
    is_number = isinstance(month, Real) and not isinstance(month, bool)
    if not (is_number and (1 <= month < 13 or 1001 <= month < 1013)):
        raise InputError(
            f"`month` must be from 1 up to 13, or from 1001 up to 1013, not {month!r}."
        )


def _lognormal(index: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's median and the standard deviation of its log."""
    estimate, cv = index[["estimate", "cv"]].to_numpy(float).T
    # A posterior's table keeps, under each row's cv, what its draws say of these two.
    from_draws = index.attrs.get("lognormal", {})
    if all(value in from_draws for value in cv):
        median_over_mean, sd_of_log = np.array([from_draws[value] for value in cv]).T
        return estimate * median_over_mean, sd_of_log
    if {"lower", "upper"} <= set(index.columns):
        lower, upper = index[["lower", "upper"]].to_numpy(float).T
        # A quick fit's interval is symmetric in the log, and its cv is already the log's error.
        if np.allclose((lower / estimate) * (upper / estimate), 1, rtol=1e-6):
            return estimate, cv
    # All that is left of a posterior that was read from a file is its mean and its true cv.
    return estimate / np.sqrt(1 + cv**2), np.sqrt(np.log1p(cv**2))
