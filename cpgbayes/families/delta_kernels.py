"""The delta models' log-densities, with derivatives in location, presence and dispersion."""

import math

from cpgbayes.families.gamma import gamma_row, gamma_terms
from cpgbayes.families.gaussian import gaussian_row, gaussian_terms
from cpgbayes.jit import kernel
from cpgbayes.stats._counts import Floats, truncated_rate
from cpgbayes.stats._rowwise import RowDensity

_NO_PART = (0.0,) * 7
_NO_SHIFT = (0.0, 0.0, 0.0)


@kernel
def _logit_chance(y: float, logit: float) -> Floats:
    """Return the log-probability of the row's outcome, zero or catch, with two derivatives."""
    sign = 1.0 if y > 0.0 else -1.0
    odds = math.exp(-abs(logit))
    likelier = 1.0 / (1.0 + odds)
    slope = likelier * odds if sign * logit > 0.0 else likelier
    return min(sign * logit, 0.0) - math.log1p(odds), sign * slope, -odds * likelier * likelier


@kernel
def _poisson_chance(y: float, log_groups: float) -> tuple[Floats, Floats]:
    """Return the same, and the log of the groups per positive catch with two derivatives."""
    groups = math.exp(log_groups)
    if y == 0.0:
        return (-groups, -groups, -groups), _NO_SHIFT
    extra, one, several = truncated_rate(groups)
    shift = math.log1p(extra)
    return (log_groups - shift, one, -one * extra), (shift, several, one * extra)


@kernel
def _lognormal(y: float, location: float, terms: Floats) -> Floats:
    if y == 0.0:
        return _NO_PART
    log_y = math.log(y)
    value, a, s, aa, cross, _, ss = gaussian_row(log_y, (location, 0.0, 0.0), terms)
    return value - log_y, a, s, aa, cross, cross, ss


@kernel
def _gamma(y: float, location: float, terms: Floats) -> Floats:
    return _NO_PART if y == 0.0 else gamma_row(y, (location, 0.0, 0.0), terms)


@kernel
def _join(chance: Floats, part: Floats, shift: Floats, variance: float) -> Floats:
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


@kernel
def _logit_lognormal(y: float, inputs: Floats, terms: Floats) -> Floats:
    return _join(_logit_chance(y, inputs[1]), _lognormal(y, inputs[0], terms), _NO_SHIFT, 0.0)


@kernel
def _logit_gamma(y: float, inputs: Floats, terms: Floats) -> Floats:
    return _join(_logit_chance(y, inputs[1]), _gamma(y, inputs[0], terms), _NO_SHIFT, 0.0)


@kernel
def _poisson_lognormal(y: float, inputs: Floats, terms: Floats) -> Floats:
    chance, shift = _poisson_chance(y, inputs[1])
    variance = 0.0 if y == 0.0 else 1.0 / (terms[0] * terms[0])
    part = _lognormal(y, inputs[0] + shift[0] - 0.5 * variance, terms)
    return _join(chance, part, shift, variance)


@kernel
def _poisson_gamma(y: float, inputs: Floats, terms: Floats) -> Floats:
    chance, shift = _poisson_chance(y, inputs[1])
    return _join(chance, _gamma(y, inputs[0] + shift[0], terms), shift, 0.0)


DENSITIES = {
    ("lognormal", "logit"): RowDensity(_logit_lognormal, gaussian_terms, 3),
    ("gamma", "logit"): RowDensity(_logit_gamma, gamma_terms, 3),
    ("lognormal", "poisson"): RowDensity(_poisson_lognormal, gaussian_terms, 3),
    ("gamma", "poisson"): RowDensity(_poisson_gamma, gamma_terms, 3),
}
