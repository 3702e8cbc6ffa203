"""Kernels that join the chance of a catch to the log-density of its size."""

import math

from cpgbayes.jit import kernel
from cpgbayes.stats._counts import Floats, truncated_rate

# What a zero gets in place of a part with two inputs.
NO_PART = (0.0,) * 7
NO_SHIFT = (0.0, 0.0, 0.0)


@kernel
def logit_chance(y: float, logit: float) -> Floats:
    """Return the log-probability of the row's outcome, zero or catch, with two derivatives."""
    sign = 1.0 if y > 0.0 else -1.0
    odds = math.exp(-abs(logit))
    likelier = 1.0 / (1.0 + odds)
    slope = likelier * odds if sign * logit > 0.0 else likelier
    return min(sign * logit, 0.0) - math.log1p(odds), sign * slope, -odds * likelier * likelier


@kernel
def poisson_chance(y: float, log_groups: float) -> tuple[Floats, Floats]:
    """Return the same, and the log of the groups per positive catch with two derivatives."""
    groups = math.exp(log_groups)
    if y == 0.0:
        return (-groups, -groups, -groups), NO_SHIFT
    extra, one, several = truncated_rate(groups)
    shift = math.log1p(extra)
    return (log_groups - shift, one, -one * extra), (shift, several, one * extra)


@kernel
def join(chance: Floats, part: Floats, shift: Floats, variance: float) -> Floats:
    """Apply the chain rule to a part whose location is the first input + shift - variance / 2.

    In the names, a is the location, b the presence and s the dispersion.
    """
    value, a, s, aa, a_s, _, ss = part
    ab = aa * shift[1]
    bb = chance[2] + ab * shift[1] + a * shift[2]
    cross = a_s - aa * variance
    bs = cross * shift[1]
    ss -= variance * (a_s + cross + 2.0 * a)
    return (
        chance[0] + value,
        a,
        chance[1] + a * shift[1],
        s - a * variance,
        aa,
        ab,
        cross,
        ab,
        bb,
        bs,
        cross,
        bs,
        ss,
    )
