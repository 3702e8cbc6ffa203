"""Telling another unit or sign from a change in where the samples were taken."""

import numpy as np

# The quantiles that stand for a covariate's low and high end.
ENDS = [0.1, 0.9]
# Fathoms for metres move both ends by more than this ratio, and by nearly the same one.
_UNIT_RATIO = 1.5
_ENDS_DIFFER = 1.4


def unit_ratio(ends: np.ndarray, usual: np.ndarray) -> float | None:
    """Return the ratio of a covariate's two `ends` to the `usual` ones, if it suggests a slip.

    A survey that kept to the shallows moves one end more than the other, and gives None. So does a
    covariate that straddles zero, which has no ratios, or one that does not vary.
    """
    if ends.prod() <= 0 or usual.prod() <= 0 or np.ptp(ends) == 0 or np.ptp(usual) == 0:
        return None
    logs = np.log(np.sort(np.abs(ends)) / np.sort(np.abs(usual)))
    sign = np.sign(ends[0] * usual[0])
    is_stretched = abs(logs.mean()) > np.log(_UNIT_RATIO) and np.ptp(logs) < np.log(_ENDS_DIFFER)
    return float(sign * np.exp(logs.mean())) if is_stretched or sign < 0 else None
