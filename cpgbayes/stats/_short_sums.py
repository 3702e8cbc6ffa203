"""The compound Poisson-gamma distribution function for rows with few summands, by vector sums.

With gamma shape a and x = y / scale, the lower gamma tail has a series of positive terms, so

    P(Y <= y) = exp(-lam) (1 + sum_j lam^j x^(ja) exp(-x) S_j / (j! Gamma(ja + 1))),
    S_j = 1 + x / (ja + 1) (1 + x / (ja + 2) (1 + ...)).

Rows that share a share the reciprocals, and all the S_j of a row are summed side by side.
"""

import math

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.stats._series import last_term
from cpgbayes.stats.special import vector_exp

# The exponents grow with j and x, and these limits keep their rounding errors near 1e-13.
_MOST_SUMMANDS = 96
_LARGEST_X = 120.0
_MOST_DEPTH = 228  # of the nesting in S_j
# The upper tail is a complement here, so a smaller one would lose too many digits.
_LEAST_UPPER = 0.01
# A shorter run of equal shapes does not repay the table.
_FEWEST_ROWS = 16
_LANES = 32


@kernel(fastmath={"contract"})
def short_sums(
    log_y: np.ndarray, log_lam: np.ndarray, log_summand: np.ndarray, log_alpha: np.ndarray
) -> np.ndarray:
    """Return log P(Y <= y) and log P(Y > y), in shape (2, n_rows); NaN where this way fails."""
    out = np.empty((2, len(log_y)))
    # In these tables, column j is for j + 1 summands.
    reciprocals = np.empty((_MOST_DEPTH, _MOST_SUMMANDS))
    work = np.empty((2, _MOST_SUMMANDS))
    log_gammas = work[0]
    sums = work[1]
    a = math.nan
    run_end = 0
    tabulated = False
    for i in range(len(log_y)):
        out[0, i] = out[1, i] = math.nan
        if i >= run_end:
            # A new run of equal shapes.
            a = math.exp(log_alpha[i])
            run_end = i + 1
            while run_end < len(log_alpha) and log_alpha[run_end] == log_alpha[i]:
                run_end += 1
            tabulated = run_end - i >= _FEWEST_ROWS and 1e-3 < a < _LARGEST_X
            for j in range(_MOST_SUMMANDS if tabulated else 0):
                log_gammas[j] = math.lgamma(j + 2.0) + math.lgamma((j + 1) * a + 1)
                for k in range(_MOST_DEPTH):
                    reciprocals[k, j] = 1 / ((j + 1) * a + (k + 1))
        log_x = log_y[i] - log_summand[i] + log_alpha[i]
        x = math.exp(log_x)
        lam = math.exp(log_lam[i])
        peak = math.exp((log_lam[i] + a * (log_y[i] - log_summand[i])) / (1 + a))
        count = last_term(peak, a)
        if not (tabulated and 0 < x < _LARGEST_X and count < _MOST_SUMMANDS and lam < 200):
            continue

        # Whole vectors, which cost no more than parts of them.
        width = (int(count) // _LANES + 1) * _LANES
        for j in range(width):
            sums[j] = 1.0
        # Each S_j by Horner's rule, from the depth at which its terms have died out.
        for k in range(int(x + 8.5 * math.sqrt(x) + 12), -1, -1):
            for j in range(width):
                sums[j] = 1 + x * reciprocals[np.uint64(k), j] * sums[j]
        log_ratio = log_lam[i] + a * log_x  # of lam x^a, which is raised to the j
        for j in range(width):
            sums[j] *= vector_exp((j + 1) * log_ratio - x - log_gammas[j])
        total = 0.0
        for j in range(width):
            total += sums[j]
        log_lower = math.log1p(total) - lam
        upper = -math.expm1(log_lower)
        if upper > _LEAST_UPPER:
            out[0, i] = log_lower
            out[1, i] = math.log(upper) if upper < 0.5 else math.log1p(-math.exp(log_lower))
    return out
