"""When a quick fit counts as agreeing with the posterior.

Each limit is about where a 95% interval would cover 92% of the posterior. An interval that is
too wide does less harm, and is given more room.
"""

import numpy as np

SHIFT_LIMIT = 0.5
RATIO_LIMITS = (0.9, 1.25)
_MONTE_CARLO_ERRORS = 2


def verdicts(
    shift: np.ndarray, ratio: np.ndarray, shift_error: np.ndarray, ratio_error: np.ndarray
) -> np.ndarray:
    """Return "agrees", "differs" or, within Monte Carlo error of a limit, "borderline".

    `ratio_error` is relative.
    """
    with np.errstate(all="ignore"):
        low, high = np.log(RATIO_LIMITS)
        beyond_ratio = np.maximum(low - np.log(ratio), np.log(ratio) - high)
        beyond = np.maximum((np.abs(shift) - SHIFT_LIMIT) / shift_error, beyond_ratio / ratio_error)
    close = [beyond < -_MONTE_CARLO_ERRORS, beyond <= _MONTE_CARLO_ERRORS]
    return np.select(close, ["agrees", "borderline"], "differs")
