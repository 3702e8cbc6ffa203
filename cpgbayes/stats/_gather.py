"""From each row's log-density and derivatives to their total, as a sampler wants it."""

import numpy as np

from cpgbayes.jit import kernel


@kernel(no_cpython_wrapper=True, fastmath={"reassoc"})
def gather_gradient(rows: np.ndarray, starts: np.ndarray, gradient: np.ndarray) -> float:
    """Return the total log-density, and fill in its gradient.

    Parameters
    ----------
    rows : ndarray of shape (1 + n_inputs, n_rows)
        The log-density of each row, and its derivative in each input.
    starts : ndarray of shape (n_inputs + 1,)
        Where each input starts in `gradient`, and where the last ends. An input of one element
        is shared by all rows, so its derivatives are summed.
    gradient : ndarray of shape (starts[-1],)
    """
    total = 0.0
    # Backwards, so that the last sum is that of the log-density, whose `part` is empty.
    for k in range(len(starts) - 1, -1, -1):
        part = gradient[starts[max(k - 1, 0)] : starts[k]]
        total = 0.0
        if len(part) > 1:
            for i in range(len(part)):
                part[i] = rows[k, i]
            continue
        for i in range(rows.shape[1]):
            total += rows[k, i]
        if k:
            part[0] = total
    return total
