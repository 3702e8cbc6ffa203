"""From each row's log-density and derivatives to their total, as a sampler wants it."""

import numpy as np

from cpgbayes.jit import kernel


@kernel(no_cpython_wrapper=True, fastmath={"reassoc"})
def gather_slopes(rows: np.ndarray, starts: np.ndarray, gradient: np.ndarray) -> float:
    """Return the sum of ``rows[0]``, and put the rest in `gradient`, summed for a scalar input."""
    total = 0.0
    for k in range(len(starts) - 1, -1, -1):
        own, total = gradient[starts[max(k - 1, 0)] : starts[k]], 0.0
        if len(own) > 1:
            for i in range(len(own)):
                own[i] = rows[k, i]
            continue
        for i in range(rows.shape[1]):
            total += rows[k, i]
        if k:
            own[0] = total
    return total
