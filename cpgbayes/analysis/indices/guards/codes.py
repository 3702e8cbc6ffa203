"""Numbers that stand for a missing value, such as -9999."""

import numpy as np

_NINES = np.array([9.0, 99.0, 999.0, 9999.0, 99999.0, 999999.0, 99.9, 999.9, 9999.9, 99.99, 999.99])
# A plain 9 is too often a real value. The last two are NetCDF's and ArcGIS's for whole numbers.
CODES = np.r_[_NINES[1:], -_NINES, -32767.0, -32768.0]


def missing_codes(values: np.ndarray, gap: float, codes: np.ndarray = CODES) -> np.ndarray:
    """Mark the `codes` among values, where they lie apart from all the others.

    To lie apart is to be beyond the others by more than `gap` times their range.
    """
    if not np.isin([values.min(), values.max()], codes).any():
        return np.zeros(len(values), dtype=bool)
    is_code = np.isin(values, codes)
    others = values[~is_code]
    if len(others) == 0 or np.ptp(others) == 0:
        return np.zeros(len(values), dtype=bool)
    margin = gap * np.ptp(others)
    return is_code & ((values < others.min() - margin) | (values > others.max() + margin))
