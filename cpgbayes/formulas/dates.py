"""Recognising dates, which are not numbers until they are counted from some day."""

import datetime
import re

import pandas as pd

from cpgbayes.errors import InputError

# As in 2020-01-31, 31/01/2020 or 31.1.20, perhaps followed by a time of day.
_WRITTEN_DATE = re.compile(r"\s*\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?")
_ROWS_LOOKED_AT = 20


def _is_date(value: object) -> bool:
    if isinstance(value, str):
        return _WRITTEN_DATE.fullmatch(value) is not None
    return isinstance(value, datetime.date | pd.Period)


def refuse_dates(column: pd.Series) -> None:
    """Raise an `InputError` that says how to count the days, if a column holds dates."""
    if column.dtype.kind in "iufbm" or column.empty:
        return
    first_values = column.iloc[:_ROWS_LOOKED_AT].tolist()
    if not all(map(_is_date, first_values)):
        return
    dates = f"table[{column.name!r}]"
    if isinstance(first_values[0], pd.Period):
        dates += ".dt.to_timestamp()"
    else:
        dates = f"pandas.to_datetime({dates})"
    if getattr(first_values[0], "tzinfo", None) is not None:
        dates += ".dt.tz_localize(None)"
    raise InputError(
        f"Column {column.name!r} holds dates, where a number is needed. Count the days from a "
        f"fixed date, as in table['day'] = ({dates} - pandas.Timestamp('2000-01-01')).dt.days, "
        "and write day in the formula. For a season use .dt.dayofyear, and for the year .dt.year."
    )
